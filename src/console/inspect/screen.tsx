import { callUnaryMethod } from "@connectrpc/connect-query";
import { useState } from "react";
import { CredentialService, type InspectTokenResponse } from "../../../gen/manager/v1/credential_pb.js";
import { RevokeAccessToken } from "../access-tokens/screen.js";
import { CredentialName, RevokeCredential } from "../machine-users/credentials.js";
import { limitText } from "../machine-users/fields.js";
import { transport } from "../state/api.js";
import { Field, Form, textOf } from "../ui/form.js";
import { A, Facts, Page, Section } from "../ui/page.js";
import { Status, Tags, Time } from "../ui/values.js";

const EXPLANATIONS: Record<string, string> = {
  active:
    "It is accepted. If its caller is still refused, check the username that it sends, and the scopes, tenant and rate limit.",
  expired: "It is refused: it has expired, its machine user has, or a rotation has ended it.",
  disabled: "It is refused because its machine user is disabled.",
  unknown:
    "It is refused, or out of your reach. It may have been revoked, or come from another installation.",
  malformed: "This is not a whole token. It may have been cut short or mistyped.",
};

export function Inspect() {
  // Not a query, whose key would keep the token in the cache.
  const [verdict, setVerdict] = useState<InspectTokenResponse>();
  const forget = () => setVerdict(undefined);
  async function inspect(form: FormData) {
    forget();
    setVerdict(
      await callUnaryMethod(transport, CredentialService.method.inspectToken, {
        token: textOf(form, "token"),
      }),
    );
  }

  return (
    <Page title="Inspect" about="Find whose a token is and why it fails, and revoke it if it has leaked.">
      <div className="card padded">
        <Form submit="Inspect" run={inspect}>
          <Field
            name="token"
            label="Token"
            type="password"
            placeholder="muser_…"
            hint="Inspecting a token does not count as a use of it."
            required
            onChange={forget}
          />
        </Form>
      </div>
      <div aria-live="polite">{verdict && <Verdict of={verdict} onRevoked={forget} />}</div>
    </Page>
  );
}

function Verdict({ of, onRevoked }: { of: InspectTokenResponse; onRevoked(): void }) {
  const { status, machineUser: user, credential, personalAccessToken: operator } = of;
  const revoke = credential ? (
    <RevokeCredential of={credential} onDone={onRevoked} />
  ) : (
    operator && <RevokeAccessToken of={operator} onDone={onRevoked} />
  );
  return (
    <Section title="Result" actions={revoke}>
      <p className="verdict">
        <Status is={status} /> {EXPLANATIONS[status]}
      </p>
      {user && credential && (
        <Facts
          of={{
            "Machine user": (
              <A to={`/machine-users/${user.id}`} filters={{ tenant: user.tenantId }}>
                {user.username}
              </A>
            ),
            Credential: <CredentialName of={credential} />,
            Scopes: <Tags of={user.scopes} />,
            "Rate limit": limitText(user),
            "Last used": <Time of={credential.lastUsedAt} />,
            Expires: <Time of={credential.effectiveExpiresAt} />,
          }}
        />
      )}
      {operator && (
        <Facts
          of={{
            "Personal access token": operator.name,
            Role: operator.role,
            "Last used": <Time of={operator.lastUsedAt} />,
            Expires: <Time of={operator.expiresAt} />,
          }}
        />
      )}
    </Section>
  );
}
