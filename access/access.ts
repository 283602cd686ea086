import { type Feature, inOrder } from '../common/feature.js'
import type { Runtime } from '../runtime/runtime.js'
import { Actors } from './actors.js'
import { Audit } from './audit.js'
import { CertificateAuthority } from './certificates/authority.js'
import { Devices, type DialectRules } from './devices.js'
import { Logins } from './logins.js'
import { MqttGate } from './mqtt-gate.js'
import { Panels } from './panels.js'
import { PasswordChecks } from './password-checks.js'
import { Principals } from './principals.js'
import { Roles } from './roles.js'
import { Signer } from './signer.js'
import { LoginThrottle } from './throttle.js'
import { Users } from './users.js'

/** Who there is, how they prove it, and what they may do. */
export interface AccessControl extends Feature {
  principals: Principals
  devices: Devices
  users: Users
  roles: Roles
  actors: Actors
  logins: Logins
  throttle: LoginThrottle
  gate: MqttGate
  authority: CertificateAuthority
  signer: Signer
  panels: Panels
  audit: Audit
}

export function createAccess(runtime: Runtime, dialects: DialectRules, anonymousRole?: string): AccessControl {
  const principals = new Principals(runtime)
  const roles = new Roles({ runtime, principals })
  const audit = new Audit(runtime)
  const signer = new Signer(runtime)
  const authority = new CertificateAuthority(runtime)
  const throttle = new LoginThrottle(runtime)
  const panels = new Panels(runtime)
  const passwords = new PasswordChecks(runtime)
  const logins = new Logins({ runtime, panels, principals, throttle, passwords })
  const actors = new Actors({ principals, roles, dialectTopics: (device) => dialects.topicsOf(device) })
  const users = new Users({ runtime, principals, roles })
  const devices = new Devices({ runtime, principals, authority, dialects })
  const gate = new MqttGate({ runtime, principals, actors, roles, audit, logins, throttle, passwords, anonymousRole })

  dialects.changed.listen((dialect) => {
    for (const row of principals.all()) {
      if (row.kind !== 'device' || row.dialect !== dialect) continue
      actors.forget(row)
      gate.changed.emit(row.name)
    }
  })

  return {
    ...{ principals, devices, users, roles, actors, logins, throttle, gate, authority, signer, panels, audit },
    ...inOrder(principals, roles, authority, signer, panels, logins, gate),
  }
}
