import type { PlatformHost } from '../../platform.js'
import { Allowance } from './allowance.js'
import { ClaimLogin } from './claim-login.js'
import { Enrolments } from './enrolments.js'
import { templateRoutes } from './routes.js'
import { ProvisioningService } from './service.js'
import { Templates } from './templates.js'

/** Fleet provisioning: a unit logs in with the claim certificate in its firmware, and trades it for one of its own. */
export async function attachProvisioning({
  http,
  start,
  runtime,
  broker,
  access,
  router,
}: PlatformHost): Promise<void> {
  const { principals, devices, authority, gate, audit } = access
  const { activity, responses } = router
  const allowance = new Allowance(runtime)
  const templates = new Templates({ runtime, principals, devices, authority })
  const enrolments = new Enrolments({ runtime, broker, principals, devices, audit, activity, templates })
  const login = new ClaimLogin({ runtime, broker, principals, gate, templates, enrolments, allowance })
  const service = new ProvisioningService({
    runtime,
    broker,
    authority,
    audit,
    responses,
    templates,
    enrolments,
    allowance,
  })
  await start(templates, enrolments, login, service)
  templateRoutes(http, { templates, enrolments, authority })
}
