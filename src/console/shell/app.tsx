import { useQuery } from "@connectrpc/connect-query";
import { useEffect, useRef } from "react";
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
import { SignIn, SignInAgain } from "./sign-in.js";

export function App() {
  const { token, hasEnded } = session.useValue();
  // A session that ends stays mounted behind a sign-in dialog, so that a half-filled form is not lost.
  return token || hasEnded ? <SignedIn /> : <SignIn />;
}

function SignedIn() {
  const { token, hasEnded } = session.useValue();
  const shownFor = useRef({ token, hasEnded });
  useEffect(() => () => queryClient.clear(), []);
  // What one token has read must not show under the next. After a sign-in from the dialog, only what is on the
  // screen is kept while it is read again.
  useEffect(() => {
    const before = shownFor.current;
    shownFor.current = { token, hasEnded };
    if (!token || token === before.token) return;
    queryClient.removeQueries({ type: "inactive" });
    if (before.hasEnded) queryClient.invalidateQueries();
    else queryClient.resetQueries();
  }, [token, hasEnded]);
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

  if (hasEnded && !(own.data && listed.data)) return <SignIn />;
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
            <p className="notice">The tenant in this address is gone, or your token may not see it.</p>
          )}
          <Screens key={tenant?.id} />
          <Toast />
        </main>
      </div>
      <NewSecret />
      {hasEnded && <SignInAgain />}
    </ViewerContext>
  );
}
