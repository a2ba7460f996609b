# From the project's root: docker build -f deploy/Dockerfile -t manager .

FROM node:24-bookworm-slim AS build
WORKDIR /build
COPY package.json package-lock.json ./
RUN npm ci --include=dev --ignore-scripts
COPY tsconfig.json vite.config.js ./
COPY gen gen
COPY src src
RUN npm run prepare && npm ci --omit=dev --ignore-scripts && mkdir -m 700 data

FROM node:24-bookworm-slim
WORKDIR /app
COPY --from=build /build/package.json package.json
COPY --from=build /build/node_modules node_modules
COPY --from=build /build/gen/descriptors.binpb gen/descriptors.binpb
COPY --from=build /build/dist dist
COPY --from=build --chown=1000:1000 /build/data /data
RUN chmod +x dist/src/cli/main.js && ln -s /app/dist/src/cli/main.js /usr/local/bin/manager

ENV MANAGER_HOST=0.0.0.0 MANAGER_DATA_DIR=/data
USER 1000:1000
VOLUME /data
EXPOSE 8080
# With TLS on the port, replace this check.
HEALTHCHECK --interval=15s --timeout=5s --start-period=60s \
  CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.PORT || 8080}/readyz`).then((reply) => process.exit(reply.ok ? 0 : 1))"]
ENTRYPOINT ["manager"]
