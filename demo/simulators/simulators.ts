import { startBiot } from './biot.js'
import { startCococo } from './cococo.js'
import { startDeiot } from './deiot.js'
import { startNeo } from './neo.js'

/** Starts a simulated device, by dialect. */
export const SIMULATORS = { deiot: startDeiot, cococo: startCococo, biot: startBiot, neo: startNeo }
