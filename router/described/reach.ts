import type { AccessControl } from '../../access/access.js'
import type { BrokerPort } from '../../broker/port.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Dialects } from '../dialects/dialects.js'
import { Availability } from './availability.js'
import { Carriers } from './carriers.js'
import { Courier } from './courier.js'
import { DescribedDevices } from './described-devices.js'

export interface Parts {
  runtime: Runtime
  access: AccessControl
  broker: BrokerPort
  dialects: Dialects
}

/** What presence and the queues need of described devices. */
export interface Reach {
  described: DescribedDevices
  availability: Availability
  carriers: Carriers
  courier: Courier
}

export function createReach({ access: { principals, gate }, ...parts }: Parts): Reach {
  const described = new DescribedDevices({ ...parts, principals })
  const availability = new Availability({ ...parts, principals, described })
  const carriers = new Carriers({ ...parts, gate, described, availability })
  return { described, availability, carriers, courier: new Courier({ ...parts, described, carriers }) }
}
