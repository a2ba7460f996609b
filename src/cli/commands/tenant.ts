import type { Command } from "commander";
import { TenantSchema } from "../../../gen/manager/v1/tenant_pb.js";
import { LIMIT, type Limit, maskOf } from "../arguments.js";
import { allPages } from "../pages.js";
import { remote } from "../session.js";

export function addTenant(program: Command): void {
  const tenant = program.command("tenant").description("manage tenants");

  tenant
    .command("create <name>")
    .description("create a tenant")
    .action(
      remote(async ({ client, output }, name: string) => {
        output.one(TenantSchema, (await client.tenants.createTenant({ name })).tenant);
      }),
    );

  tenant
    .command("list")
    .description("list tenants")
    .option(...LIMIT)
    .action(
      remote(async ({ client, output }, { limit }: Limit) => {
        output.list(TenantSchema, await allPages("tenants", client.tenants.listTenants, limit), [
          "id",
          "name",
          "createdAt",
        ]);
      }),
    );

  tenant
    .command("get <tenant>")
    .description("show a tenant")
    .action(
      remote(async ({ client, output, find }, which: string) => {
        output.one(TenantSchema, (await client.tenants.getTenant({ id: await find.tenant(which) })).tenant);
      }),
    );

  tenant
    .command("update <tenant>")
    .description("change a tenant")
    .option("--name <name>", "its new name")
    .option(
      "--backend-scope <scope>",
      'the scope that a machine user needs to register backends; "" for none',
    )
    .action(
      remote(
        async ({ client, output, find }, which: string, flags: { name?: string; backendScope?: string }) => {
          const updateMask = maskOf({ name: flags.name, backend_scope: flags.backendScope });
          const { tenant } = await client.tenants.updateTenant({
            id: await find.tenant(which),
            updateMask,
            ...flags,
          });
          output.one(TenantSchema, tenant);
        },
      ),
    );

  tenant
    .command("delete <tenant>")
    .description("delete a tenant")
    .option("--force", "also if it is not empty, with everything in it")
    .action(
      remote(async ({ client, find, remove }, which: string, { force }: { force?: boolean }) => {
        const what = `the tenant "${which}"${force ? " and everything in it" : ""}`;
        await remove(what, await find.tenant(which), ({ id }) => client.tenants.deleteTenant({ id, force }));
      }),
    );
}
