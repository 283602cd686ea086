import type { AccessControl } from '../access/access.js'
import type { Api, DeviceEvents } from '../api/api.js'
import type { BrokerPort } from '../broker/port.js'
import type { Feature } from '../common/feature.js'
import type { Log } from '../common/log.js'
import type { Change } from '../persistence/change.js'
import type { Command } from '../router/commands/command.js'
import type { Firmware } from '../router/described/firmware.js'
import type { Dialect } from '../router/dialects/dialect.js'
import type { Router } from '../router/router.js'
import type { Retention } from '../runtime/retention.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Scheduler } from '../scheduler/scheduler.js'
import type { SimulatedDevice, SimulatorOptions } from './simulated-device.js'
import type { FirmwareOptions, SimulatedFirmware } from './simulated-firmware.js'

/** What a built-in plugin is handed. It is more than others get, since nothing here is promised to last. */
export interface PlatformHost {
  /** For routes at the root, behind the usual login. */
  http: Api
  addDialect(dialect: Dialect): void
  /** For a dialect whose devices are described. */
  addFirmware(firmware: Firmware): void
  log: Log
  /** Starts these in order. They are stopped with the server. */
  start(...features: Feature[]): Promise<void>

  /** The store, the clock, deadlines and the other nodes. */
  runtime: Runtime
  /** For handlers of MQTT requests, and for publishing as part of a commit. */
  broker: BrokerPort
  access: AccessControl
  router: Router
  scheduler: Scheduler
  retention: Retention
  deviceEvents: DeviceEvents
  workspace: string
  /** For times that name none. */
  zone: string
}

/** One kind of work that a restore ends, since the old server may have done it after the backup. */
export interface StaleWork {
  /** Its key among the counts of a restore. */
  name: string
  /** What the command line prints before the count. */
  description: string
  callOff(runtime: Runtime): Promise<number>
}

/** A restore works on a store on which no server runs, so `attach` has not been called. */
export interface RestoreSteps {
  /** A dialect whose commands are plain messages, which may be waiting in MQTT sessions. */
  dialect?(workspace: string): Dialect
  /** The same for devices that are described. */
  firmware?: Firmware
  /** Adds to the change that cancels a command. */
  onCancel?(runtime: Runtime, change: Change, command: Command): Promise<void>
  staleWork?: StaleWork[]
}

/** All that is particular to the devices of one IoT platform. */
export interface Platform {
  name: string
  attach(host: PlatformHost): void | Promise<void>
  restore?: RestoreSteps
  /** Starts a simulated device. A server has no use for that code, so it is loaded here. */
  simulate?(options: SimulatorOptions): Promise<SimulatedDevice>
  /** The same for firmware that shares a login, and announces itself. */
  simulateFirmware?(options: FirmwareOptions): Promise<SimulatedFirmware>
}
