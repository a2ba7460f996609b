# THIS SAMPLE HAS NOT BEEN RUN. It is dynamic configuration for Traefik 3, and guards an upstream on port 3000.
# It cannot remove spellings such as X_Tenant_Id and X.Tenant.Id, so the upstream must not read those as
# X-Tenant-Id. PHP and other CGI-style servers do.
http:
  routers:
    orders:
      rule: PathPrefix(`/`)
      middlewares: [no-identity, manager, no-credentials]
      service: orders
    # Only WebSocket may upgrade. After an upgrade to h2c, the caller could send requests that Traefik never sees.
    other-upgrades:
      rule: HeaderRegexp(`Upgrade`, `.`) && !HeaderRegexp(`Upgrade`, `(?i)^websocket$`)
      priority: 900
      middlewares: [no-upgrade, no-identity, manager, no-credentials]
      service: orders
    # A browser's CORS preflight has no credentials. Remove this router if no browser calls you.
    preflight:
      rule: >-
        Method(`OPTIONS`) && HeaderRegexp(`Origin`, `.`) && HeaderRegexp(`Access-Control-Request-Method`, `.`)
        && !HeaderRegexp(`Upgrade`, `.`) && !HeaderRegexp(`Content-Length`, `[1-9]`)
      priority: 1000
      middlewares: [no-body, no-identity, no-credentials]
      service: orders
  middlewares:
    manager:
      forwardAuth:
        address: http://127.0.0.1:8080/api/forward-auth?tenant=default&scope=orders
        authRequestHeaders: [Authorization]
        authResponseHeaders:
          [X-Tenant-Id, X-Machine-User-Id, X-Machine-Username, X-Machine-Scopes, X-Machine-Metadata]
    no-identity:
      headers:
        customRequestHeaders:
          X-Tenant-Id: ""
          X-Machine-User-Id: ""
          X-Machine-Username: ""
          X-Machine-Scopes: ""
          X-Machine-Metadata: ""
    no-upgrade:
      headers:
        customRequestHeaders: { Upgrade: "", Connection: "" }
    # A chunked body shows in no header that a rule can match. 0 would mean no limit.
    no-body:
      buffering:
        maxRequestBodyBytes: 1
    no-credentials:
      headers:
        customRequestHeaders: { Authorization: "" }
  services:
    orders:
      loadBalancer:
        servers: [{ url: "http://127.0.0.1:3000" }]
