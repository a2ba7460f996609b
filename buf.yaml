version: v2
modules:
  - path: proto
    lint:
      use: [STANDARD, COMMENTS]
    breaking:
      use: [FILE]
  # Outside protos come from npm packages, so that generation works offline.
  - path: node_modules/google-proto-files
    includes: [node_modules/google-proto-files/google/api]
  - path: node_modules/grpc-health-check/proto
  - path: node_modules/@grpc/reflection/build/proto
    includes: [node_modules/@grpc/reflection/build/proto/grpc]
