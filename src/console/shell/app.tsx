import { useQuery } from "@connectrpc/connect-query";
import { useEffect } from "react";
import { useSearchParams } from "wouter";
import { AccessTokenService } from "../../../gen/manager/v1/access_token_pb.js";
import { TenantService } from "../../../gen/manager/v1/tenant_pb.js";
import { queryClient } from "../state/api.js";
import { session } from "../state/session.js";
import { ViewerContext } from "../state/viewer.js";
import { NewSecret } from "../ui/new-secret.js";
import { Loaded } from "../ui/page.js";
import { Toast } from "../ui/toast.js";
import { Navigation } from "./navigation.js";
import { Screens } from "./screens.js";
import { SignIn } from "./sign-in.js";

export function App() {
  const { token } = session.useValue();
  return token ? <SignedIn key={token} /> : <SignIn />;
}

function SignedIn() {
  // What one token has read must not show under the next.
  useEffect(() => () => queryClient.clear(), []);
  // Asked now and then, so that an idle page notices the end of its session.
  const own = useQuery(AccessTokenService.method.getOwnAccessToken, {}, { refetchInterval: 30_000 });
  const listed = useQuery(TenantService.method.listTenants, {});
  const tenants = listed.data?.tenants ?? [];

  const id = useSearchParams()[0].get("tenant") ?? "";
  const inList = tenants.find((each) => each.id === id);
  const other = useQuery(
    TenantService.method.getTenant,
    { id },
    { enabled: listed.isSuccess && id !== "" && !inList },
  );
  const named = inList ?? (other.isError ? undefined : other.data?.tenant);
  const tenant = named ?? tenants.find(({ name }) => name === "default") ?? tenants[0];

  if (!own.data || !listed.data || other.isLoading) {
    return (
      <main className="alone">
        <h1 className="unseen">Manager</h1>
        <Loaded query={{ ...(own.data ? listed : own), data: undefined }}>{() => null}</Loaded>
      </main>
    );
  }
  return (
    <ViewerContext value={{ token: own.data.personalAccessToken, tenant }}>
      <div className="shell">
        <Navigation tenants={named && !inList ? [named, ...tenants] : tenants} />
        <main id="content" tabIndex={-1}>
          {other.isError && !inList && (
            <p className="notice">The tenant in this address is gone, or out of your reach.</p>
          )}
          <Screens key={tenant?.id} />
          <Toast />
        </main>
      </div>
      <NewSecret />
    </ViewerContext>
  );
}
