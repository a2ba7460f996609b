import { randomBytes } from "node:crypto";

export const unique = (prefix) => `${prefix}-${randomBytes(5).toString("hex")}`;

export const basic = (username, password) =>
  `Basic ${Buffer.from(`${username}:${password}`).toString("base64")}`;

export const inSeconds = (seconds) => new Date(Date.now() + seconds * 1000).toISOString();

/** A REST client. `credentials` is a token, a whole Authorization header, or nothing. */
export function restClient(url, credentials) {
  const authorization = credentials?.includes(" ") ? credentials : credentials && `Bearer ${credentials}`;

  async function send(method, path, body, headers) {
    const response = await fetch(url + path, {
      method,
      headers: { ...(authorization && { authorization }), "content-type": "application/json", ...headers },
      body: typeof body === "string" || body instanceof Uint8Array ? body : JSON.stringify(body),
    });
    const text = await response.text();
    const isJson = text && response.headers.get("content-type")?.includes("json");
    return { status: response.status, headers: response.headers, body: isJson ? JSON.parse(text) : text };
  }

  async function ok(method, path, body) {
    const reply = await send(method, path, body);
    if (reply.status >= 300) throw new Error(`${method} ${path}: ${JSON.stringify(reply.body)}`);
    return reply.body;
  }

  return {
    send,
    get: (path) => ok("GET", path),
    post: (path, body) => ok("POST", path, body),
    patch: (path, body) => ok("PATCH", path, body),
    delete: (path) => ok("DELETE", path),
    graphql: async (query, variables) => (await send("POST", "/query", { query, variables })).body,
  };
}

/** What tests do to a server again and again. */
export function apiOf({ url, adminToken }) {
  const as = (credentials) => restClient(url, credentials);
  const admin = as(adminToken);
  const api = {
    as,
    admin,
    tenant: () => admin.post("/api/tenants", { name: unique("tenant") }),

    /** In a tenant of its own, unless `tenantId` is given. */
    async machineUser({ tenantId, ...fields } = {}) {
      const tenant = tenantId ?? (await api.tenant()).id;
      const input = { name: "Service", username: unique("user"), ...fields };
      const { machineUser, generatedToken } = await admin.post(`/api/tenants/${tenant}/machine-users`, input);
      return { ...machineUser, token: generatedToken };
    },

    async accessToken(fields) {
      const reply = await admin.post("/api/personal-access-tokens", { name: unique("token"), ...fields });
      return { ...reply.personalAccessToken, token: reply.token };
    },

    backend: (user, callbackUrl, name = unique("backend")) =>
      as(user.token).post("/api/machine/register-backend", { name, callbackUrl }),
    trigger: (tenantId, fields) =>
      admin.post(`/api/tenants/${tenantId}/triggers`, { name: unique("trigger"), ...fields }),
    fire: (trigger, body) => admin.post(`/api/triggers/${trigger.id}/fire`, body),
    executions: async (trigger) =>
      (await admin.get(`/api/triggers/${trigger.id}/executions?pageSize=1000`)).executions,

    validate: (username, token) => as().send("POST", "/api/validate-machine-user", { username, token }),
    check: async (credentials) => (await as(credentials).send("GET", "/api/machine/check")).status,

    async metric(name) {
      const lines = (await as().get("/metrics")).split("\n");
      const line = lines.find((each) => each.startsWith(`${name} `));
      if (!line) throw new Error(`There is no metric ${name}`);
      return Number(line.slice(name.length));
    },
  };
  return api;
}
