import { type DescMessage, getOption } from "@bufbuild/protobuf";
import { http } from "../../gen/google/api/annotations_pb.js";
import { messageOf } from "../core/errors.js";
import { type Field, fieldNamed, fieldsOf } from "./fields.js";
import { type PathTemplate, parsePathTemplate } from "./path-template.js";
import type { Rpc } from "./rpcs.js";

/** An RPC's `google.api.http` rule, resolved against its messages. */
export interface Route {
  rpc: Rpc;
  verb: string;
  path: string;
  match: PathTemplate["match"];
  pathFields: Field[];
  /** What the body holds: one field, all that the path does not, or nothing. */
  body: Field | "*" | undefined;
  bodyFields: Field[];
  queryFields: Field[];
  /** The one field of the response that is sent, if not all of it. */
  responseField: Field | undefined;
}

/** Throws on a rule that the gateway does not support, which stops start-up. */
export function loadRoutes(rpcs: Rpc[]): Route[] {
  const taken = new Set<string>();
  return rpcs.map((rpc) => {
    try {
      const route = routeOf(rpc);
      const shape = `${route.verb} ${route.path.replace(/\{.*?\}/g, "*")}`;
      if (taken.has(shape)) throw new Error(`another RPC has the route ${shape}`);
      taken.add(shape);
      return route;
    } catch (error) {
      throw new Error(`The google.api.http rule of ${rpc.name} cannot be served: ${messageOf(error)}`);
    }
  });
}

function routeOf(rpc: Rpc): Route {
  const { input, output } = rpc.method;
  const { pattern, additionalBindings, ...rule } = getOption(rpc.method, http);
  if (!pattern.case) throw new Error("there is none");
  if (pattern.case === "custom") throw new Error("custom methods are not supported");
  if (additionalBindings.length > 0) throw new Error("additional_bindings is not supported");
  if (rule.body && ["get", "delete"].includes(pattern.case))
    throw new Error(`${pattern.case} cannot have a body`);

  const { variables, match } = parsePathTemplate(pattern.value);
  const pathFields = variables.map((name) => requireField(input, name));
  if (pathFields.some(({ kind, list }) => kind !== "string" || list))
    throw new Error("path variables must be strings");

  const body = rule.body === "*" ? "*" : rule.body ? requireField(input, rule.body) : undefined;
  const rest = fieldsOf(input).filter((field) => !pathFields.includes(field));
  const bodyFields = rest.filter((field) => body === "*" || body === field);
  const queryFields = rest.filter((field) => !bodyFields.includes(field));
  const nested = queryFields.find(({ kind }) => kind === "message" || kind === "json" || kind === "map");
  if (nested) throw new Error(`${nested.desc.name} cannot be a query parameter`);

  const responseField = rule.responseBody ? requireField(output, rule.responseBody) : undefined;
  const verb = pattern.case.toUpperCase();
  return { rpc, verb, path: pattern.value, match, pathFields, body, bodyFields, queryFields, responseField };
}

function requireField(message: DescMessage, name: string): Field {
  const field = fieldNamed(message, name);
  if (!field) throw new Error(`${message.name} has no field "${name}"`);
  return field;
}
