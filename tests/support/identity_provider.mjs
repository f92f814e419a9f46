// A real OpenID provider on loopback. Its built-in pages load fonts from another site, so it gets plain ones.
import { generateKeyPairSync } from "node:crypto";
import { createServer } from "node:http";
import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";

const { modules, secret, people } = JSON.parse(process.argv[2]);
const { default: Provider } = await import(pathToFileURL(createRequire(`${modules}/`).resolve("oidc-provider")));

const server = createServer();
await new Promise((listening) => server.listen(0, "127.0.0.1", listening));
// To a browser, `localhost` is another site than the console's 127.0.0.1.
const issuer = `http://localhost:${server.address().port}`;
const key = generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" });
// A native client may use any port on loopback.
const client = { application_type: "native", redirect_uris: ["http://127.0.0.1/console/sign-in/callback"] };

const provider = new Provider(issuer, {
  clients: [
    { ...client, client_id: "genie", client_secret: secret },
    { ...client, client_id: "public", token_endpoint_auth_method: "none" },
  ],
  jwks: { keys: [key] },
  cookies: { keys: [secret] },
  pkce: { required: () => true },
  claims: { email: ["email", "email_verified"], profile: ["name"], groups: ["groups"], roles: ["roles"] },
  features: { devInteractions: { enabled: false } },
  findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...people[sub] }) }),
  renderError: (context, error) => (context.body = error),
});
const answer = provider.callback();

server.on("request", async (request, response) => {
  const { pathname, searchParams } = new URL(request.url, issuer);
  if (!pathname.startsWith("/interaction/")) return answer(request, response);
  const accountId = searchParams.get("login");
  if (accountId === null) {
    response.setHeader("Content-Type", "text/html");
    return response.end("<form><label>Login<input name=login></label></form>");
  }
  let result = { error: "access_denied", error_description: `<b>${accountId}</b> is not assigned to this application` };
  if (accountId in people) {
    const { params } = await provider.interactionDetails(request, response);
    const grant = new provider.Grant({ accountId, clientId: params.client_id });
    grant.addOIDCScope(params.scope);
    result = { login: { accountId }, consent: { grantId: await grant.save() } };
  }
  await provider.interactionFinished(request, response, result);
});
console.log(`issuer ${issuer} ${JSON.stringify(key)}`);
