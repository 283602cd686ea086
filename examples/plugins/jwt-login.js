import { jwtVerify } from 'jose'

/**
 * Lets MQTT clients log in with a JWT as their password. Its `sub` must be their user name, and its `role` one of
 * Signalbox's roles other than admin. It needs the package "jose", and the key that signs the tokens in JWT_SECRET.
 *
 * @type {import('signalbox').Plugin}
 */
export default async function jwtLogin({ aedes }) {
  const secret = Buffer.from(process.env.JWT_SECRET ?? '')
  if (secret.length < 32) throw new Error('Set JWT_SECRET to the key that signs the tokens, of at least 32 bytes')

  async function roleOf(username, password) {
    const rules = { algorithms: ['HS256'], requiredClaims: ['exp', 'sub', 'role'] }
    const { payload } = await jwtVerify(String(password), secret, rules)
    return payload.sub === username ? payload.role : undefined
  }

  // Signalbox's own devices and users come by here too, once their own credentials have been accepted. So this
  // refuses nobody: a name that Signalbox does not know stays out unless it is given a role.
  aedes.authenticate = (client, username, password, done) => {
    roleOf(username, password).then(
      (role) => {
        client.role = role
        done(null, true)
      },
      () => done(null, true),
    )
  }
}
