import { useTenantId } from "../state/viewer.js";
import { Page } from "../ui/page.js";
import { NewBackend } from "./actions.js";
import { BackendTable } from "./table.js";

export const Backends = () => (
  <Page
    title="Backends"
    about="The services that receive callbacks when triggers fire."
    actions={<NewBackend />}
  >
    <BackendTable request={{ tenantId: useTenantId() }} />
  </Page>
);
