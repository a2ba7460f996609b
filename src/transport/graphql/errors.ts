import { GraphQLError } from "graphql";
import { ApiError } from "../../core/errors.js";
import { redactTokens } from "../../core/redact.js";

/** Gives an error its `extensions.code`. One without a path arose before any resolver ran. */
export function formatError(error: Readonly<Error>): GraphQLError {
  const { nodes, source, positions, path, originalError } =
    error instanceof GraphQLError ? error : ({} as GraphQLError);
  const cause = path ? ApiError.from(originalError) : undefined;
  return new GraphQLError(cause?.message ?? withoutValues(error.message), {
    nodes,
    source,
    positions,
    path,
    extensions: { code: cause?.reason ?? "INVALID_REQUEST" },
  });
}

/** graphql-js quotes the values that it rejects, and a value may be a password. */
const withoutValues = (message: string) =>
  redactTokens(message)
    .replace(
      / got invalid value .*?( at "[\w.[\]]+")?; (?=(Field "|Expected |\w+ cannot represent ))/s,
      " is invalid$1: ",
    )
    .replace(/(cannot represent [^:]*?):.*/s, "$1.")
    .replace(/^(Expected value of type "[^"]*"), found .*/s, "$1.")
    .replace(/^(Syntax Error: .*?(String|Int|Float)) ".*/s, "$1.");
