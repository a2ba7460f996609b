// The servers that Manager is measured against. Run as `node rivals.js KIND`; prints its address.
import { hash } from "node:crypto";
import { createServer } from "node:http";
import pg from "pg";

const pool = new pg.Pool({ connectionString: process.env.DATABASE_URL });
const id = "00000000-0000-0000-0000-000000000000";

const kinds = {
  bare: () => () => ({ valid: true, tenantId: id, machineUserId: id }),

  "one-query":
    () =>
    async ({ token }) => {
      const { rows } = await pool.query("select machine_user_id from credentials where token_hash = $1", [
        hash("sha256", token, "base64url"),
      ]);
      return { valid: rows.length > 0, tenantId: id, machineUserId: rows[0]?.machine_user_id };
    },

  async "better-auth"() {
    const { betterAuth } = await import("better-auth");
    const { getMigrations } = await import("better-auth/db/migration");
    const { apiKey } = await import("@better-auth/api-key");
    const options = {
      database: pool,
      secret: hash("sha256", "bench"),
      baseURL: "http://127.0.0.1",
      telemetry: { enabled: false },
      rateLimit: { enabled: false },
      emailAndPassword: { enabled: true },
      plugins: [apiKey({ rateLimit: { enabled: false } })],
    };
    await (await getMigrations(options)).runMigrations();
    const { api } = betterAuth(options);
    const { user } = await api.signUpEmail({
      body: { name: "bench", email: "bench@example.invalid", password: "bench password" },
    });
    return async ({ token, create }) => {
      if (create) return api.createApiKey({ body: { userId: user.id } });
      const { valid, key } = await api.verifyApiKey({ body: { key: token } });
      return { valid, tenantId: id, machineUserId: key?.id };
    };
  },
};

/** The reply to a valid token, in protobuf's wire format. */
const FIXED = Buffer.from(`\x08\x01\x12\x24${id}\x1a\x24${id}`);

if (process.argv[2] === "grpc-js") {
  const { Server, ServerCredentials } = await import("@grpc/grpc-js");
  const same = (bytes) => bytes;
  const grpc = new Server();
  const reply = (_call, done) => done(null, FIXED);
  grpc.register("/manager.v1.AuthService/ValidateMachineUser", reply, same, same, "unary");
  grpc.bindAsync("127.0.0.1:0", ServerCredentials.createInsecure(), (_error, port) =>
    console.log(`http://127.0.0.1:${port}`),
  );
}

const answer = await kinds[process.argv[2]]?.();

function respond(response, reply) {
  const body = JSON.stringify(reply);
  response.writeHead(200, { "content-type": "application/json", "content-length": body.length }).end(body);
}

const server = createServer((request, response) => {
  if (request.method === "GET") return respond(response, answer());
  const chunks = [];
  request.on("data", (chunk) => chunks.push(chunk));
  request.on("end", () => {
    const reply = answer(JSON.parse(Buffer.concat(chunks)));
    if (reply instanceof Promise) reply.then((settled) => respond(response, settled));
    else respond(response, reply);
  });
});
if (answer)
  server.listen({ port: 0, host: "127.0.0.1", backlog: 4096 }, () =>
    console.log(`http://127.0.0.1:${server.address().port}`),
  );
