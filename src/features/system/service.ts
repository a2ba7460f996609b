import { SystemService } from "../../../gen/manager/v1/system_pb.js";
import { implement } from "../../api/handlers.js";
import { VERSION } from "../../core/version.js";
import { SCHEMA_VERSION } from "../../db/migrate.js";

export const systemService = () =>
  implement(SystemService, {
    getServerInfo: () => ({ version: VERSION, schema: SCHEMA_VERSION }),
  });
