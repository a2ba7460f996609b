import { useTenantId } from "../state/viewer.js";
import { Page } from "../ui/page.js";
import { BackendTable } from "./table.js";

export const Backends = () => (
  <Page title="Backends" about="The services that receive callbacks when triggers fire.">
    <BackendTable request={{ tenantId: useTenantId() }} />
  </Page>
);
