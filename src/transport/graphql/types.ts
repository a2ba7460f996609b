import type { DescMessage } from "@bufbuild/protobuf";
import {
  GraphQLBoolean,
  type GraphQLFieldConfigArgumentMap,
  GraphQLID,
  GraphQLInt,
  GraphQLList,
  GraphQLNonNull,
  type GraphQLNullableType,
  GraphQLScalarType,
  GraphQLString,
} from "graphql";
import { commentOf } from "../../api/comments.js";
import type { Field, Kind } from "../../api/fields.js";

const scalars: Record<Exclude<Kind, "message">, GraphQLScalarType> = {
  string: GraphQLString,
  bool: GraphQLBoolean,
  int: GraphQLInt,
  mask: GraphQLString,
  timestamp: new GraphQLScalarType({
    name: "DateTime",
    description: "A date and time with a zone, such as 2030-01-31T09:00:00Z.",
  }),
  json: new GraphQLScalarType({ name: "JSON", description: "Any JSON value." }),
};

export function scalarOf(field: Field): GraphQLScalarType {
  if (field.kind === "message") throw new Error(`GraphQL cannot take ${field.desc} as an argument`);
  return /^id$|Ids?$/.test(field.name) ? GraphQLID : scalars[field.kind];
}

export const listOf = <Type extends GraphQLNullableType>(type: Type) =>
  new GraphQLList(new GraphQLNonNull(type));

/** Request fields as arguments, or as the fields of an input object. */
export const argumentsOf = (fields: Field[]): GraphQLFieldConfigArgumentMap =>
  Object.fromEntries(
    fields.map((field) => {
      const { name, list, optional, rule, desc } = field;
      const type = list ? listOf(scalarOf(field)) : scalarOf(field);
      const defaultValue = rule.graphqlDefault || undefined;
      const isRequired = rule.required && !optional;
      return [
        name,
        { type: isRequired ? new GraphQLNonNull(type) : type, defaultValue, description: commentOf(desc) },
      ];
    }),
  );

export const lowerFirst = (name: string) => name.charAt(0).toLowerCase() + name.slice(1);

/** The field by which other messages point at this one. */
export const keyOf = (message: DescMessage) => `${lowerFirst(message.name)}Id`;
