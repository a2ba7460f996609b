import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { AccessTokenService } from "../../../gen/manager/v1/access_token_pb.js";
import icon from "../icon.svg";
import { transport } from "../state/api.js";
import { endSession, isSendable, session } from "../state/session.js";
import { Dialog } from "../ui/action.js";
import { Field, Form, textOf } from "../ui/form.js";

async function signIn(form: FormData): Promise<void> {
  const token = textOf(form, "token").replace(/^bearer\s+/i, "");
  const refused = new Error("This token is not accepted. It may be mistyped, expired or revoked.");
  if (!isSendable(token)) throw refused;
  const headers = { authorization: `Bearer ${token}` };
  await createClient(AccessTokenService, transport)
    .getOwnAccessToken({}, { headers })
    .catch((error) => {
      const { code } = ConnectError.from(error);
      if (code === Code.PermissionDenied)
        throw new Error("This token is a machine user's. Use a personal access token.");
      throw code === Code.Unauthenticated ? refused : error;
    });
  session.set({ token });
}

const SignInForm = () => (
  <>
    <Form submit="Sign in" run={signIn}>
      <Field
        name="token"
        label="Personal access token"
        type="password"
        placeholder="pfy_…"
        required
        autoFocus
      />
    </Form>
    <p className="quiet">
      Or run <code>npx manager console</code> beside the server, which opens this page signed in.
    </p>
  </>
);

const Ended = () => (
  <p className="notice session-ended" role="status">
    Your session has ended. Sign in to go on where you were.
  </p>
);

export const SignIn = () => (
  <main className="alone">
    <div className="card sign-in">
      <img src={icon} alt="" width={40} height={40} />
      <h1>Sign in to Manager</h1>
      {session.useValue().hasEnded && <Ended />}
      <SignInForm />
    </div>
  </main>
);

export const SignInAgain = () => (
  <Dialog title="Sign in to Manager" ignoresEscape onClose={endSession}>
    {() => (
      <div className="stack">
        <Ended />
        <SignInForm />
      </div>
    )}
  </Dialog>
);
