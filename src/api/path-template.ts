import { invalid } from "../core/errors.js";

export interface PathTemplate {
  variables: string[];
  /** The variables' values, still percent-encoded, if the path fits. */
  match(path: string): string[] | undefined;
}

/** Compiles a `google.api.http` path of literal segments and `{field}` variables. Throws on any other syntax. */
export function parsePathTemplate(template: string): PathTemplate {
  const [root, ...segments] = template.split("/");
  if (root !== "" || segments.length === 0) throw new Error(`the path "${template}" must begin with a slash`);
  const variables: string[] = [];
  const parts = segments.map((segment) => {
    if (/^[\w-]+$/.test(segment)) return segment;
    const variable = /^\{(\w+)(=\*)?\}$/.exec(segment)?.[1];
    if (!variable || variables.includes(variable))
      throw new Error(`the path segment "${segment}" is not supported`);
    variables.push(variable);
    return "([^/]+)";
  });
  const pattern = new RegExp(`^/${parts.join("/")}/?$`);
  return { variables, match: (path) => pattern.exec(path)?.slice(1) };
}

export function decodeSegment(segment: string): string {
  try {
    return decodeURIComponent(segment);
  } catch {
    throw invalid("The path has a malformed percent escape");
  }
}
