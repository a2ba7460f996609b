import type { DescMessage } from "@bufbuild/protobuf";
import {
  GraphQLBoolean,
  type GraphQLFieldConfigArgumentMap,
  GraphQLFloat,
  GraphQLID,
  GraphQLInputObjectType,
  GraphQLInt,
  GraphQLList,
  GraphQLNonNull,
  type GraphQLNullableType,
  GraphQLScalarType,
  GraphQLString,
} from "graphql";
import { commentOf } from "../../api/comments.js";
import { type Field, fieldsOf, type Kind, mustBeSent, typeOf } from "../../api/fields.js";

const scalars: Record<Exclude<Kind, "message">, GraphQLScalarType> = {
  string: GraphQLString,
  bool: GraphQLBoolean,
  int: GraphQLInt,
  // Int ends at 2^31.
  count: GraphQLFloat,
  mask: GraphQLString,
  timestamp: new GraphQLScalarType({
    name: "DateTime",
    description: "A date and time with a zone, such as 2030-01-31T09:00:00Z.",
  }),
  map: new GraphQLScalarType({ name: "StringMap", description: "A JSON object whose values are strings." }),
  json: new GraphQLScalarType({ name: "JSON", description: "Any JSON value." }),
};

/** The type of a field whose kind is not "message". */
export const scalarOf = ({ name, kind }: Field) =>
  /^id$|Ids?$/.test(name) ? GraphQLID : scalars[kind as keyof typeof scalars];

const inputTypes = new Map<DescMessage, GraphQLInputObjectType>();

function inputTypeOf(field: Field) {
  if (field.kind !== "message") return scalarOf(field);
  const message = typeOf(field);
  const type =
    inputTypes.get(message) ??
    new GraphQLInputObjectType({
      name: `${message.name}Input`,
      description: commentOf(message),
      fields: () => argumentsOf(fieldsOf(message)),
    });
  inputTypes.set(message, type);
  return type;
}

export const listOf = <Type extends GraphQLNullableType>(type: Type) =>
  new GraphQLList(new GraphQLNonNull(type));

/** Request fields as arguments, or as the fields of an input object. */
export const argumentsOf = (fields: Field[]): GraphQLFieldConfigArgumentMap =>
  Object.fromEntries(
    fields.map((field) => {
      const { name, list, rule, desc } = field;
      const type = list ? listOf(inputTypeOf(field)) : inputTypeOf(field);
      const defaultValue = rule.graphqlDefault || undefined;

      return [
        name,
        {
          type: mustBeSent(field) ? new GraphQLNonNull(type) : type,
          defaultValue,
          description: commentOf(desc),
        },
      ];
    }),
  );

export const lowerFirst = (name: string) => name.charAt(0).toLowerCase() + name.slice(1);

/** The field by which other messages point at this one. */
export const keyOf = (message: DescMessage) => `${lowerFirst(message.name)}Id`;
