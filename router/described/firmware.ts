import type { Control, Description } from '../../access/description.js'
import type { Device, TopicLists } from '../../access/principals.js'
import type { Json, JsonObject } from '../../common/json.js'
import type { Command } from '../commands/command.js'

/** A device with all that its firmware, its announcement and its user say of it. */
export interface Described extends Description {
  device: Device
  firmware: Firmware
  /** Empty if its firmware needs none. */
  topic: string
}

export interface Incoming {
  topic: string
  /** Its JSON, or else its text. An empty message is `null`. */
  body: Json
}

export interface Outgoing {
  topic: string
  /** A string is sent as it is. */
  body: string | JsonObject
}

/** An answer to a request, by its id or by what `fits` says of the commands that have been sent, oldest first. */
export interface FirmwareAnswer {
  requestId?: string
  fits?(command: Command): boolean
  /** The device's words, if it has failed. */
  error?: string | undefined
  data?: JsonObject | undefined
}

/** What a message means, beside what the description says of its topic. */
export interface Meaning {
  /** The same news, on the topic and in the shape that the controls name. */
  report?: Incoming | undefined
  /** For the device's state and history. */
  fields?: JsonObject | undefined
  answer?: FirmwareAnswer | undefined
  /** What it shows the device to have. */
  learned?: Pick<Partial<Description>, 'controls' | 'readings' | 'isComplete'> | undefined
}

/** One of the firmware's own commands. */
export interface NativeCommand extends Outgoing {
  /** Sending it twice would do it twice. */
  isOnce?: boolean
  /** No answer can be told to be its own. */
  isUnanswered?: boolean
}

/** A switch's own timer, which turns it back after so many seconds. With none, one that is running is to be stopped. */
export interface FirmwareTimer {
  name: string
  isOn: boolean
  seconds: number | undefined
}

/** A dialect whose devices are described. It produces descriptions, and the router does the rest. */
export interface Firmware {
  name: string
  /** An example of its devices' `topic`. Without it, they have none. */
  exampleTopic?: string
  /** What is known of a device before it has said anything. It may throw a refusal for a topic that cannot be. */
  describe(device: { id: string; topic: string }): Partial<Description>
  /** The control that a name would stand for, while it is not known which ones the device has. */
  controlNamed?(name: string, device: Described): Control | undefined
  read?(message: Incoming, device: Described): Meaning | undefined
  /** Throws a refusal for one that has no form. */
  native?(command: Pick<Command, 'commandId' | 'type' | 'payload'>, device: Described): NativeCommand
  /** The questions that have a device tell its state: once it is added, and each time that it is back. */
  ask?(device: Described, occasion: 'added' | 'back'): Outgoing[]
  /** The questions that follow a `set` of this control, since the device might else say nothing. */
  askAfter?(control: string, device: Described): Outgoing[]
  /** The messages that take the place of a switch's, if the firmware has a timer for it. */
  withTimer?(message: Outgoing, timer: FirmwareTimer): Outgoing[] | undefined
  /** It answers a request by the `requestId` in its control's payload. */
  answersRequests?: boolean
  /** Each of its reports repeats all the old values. These fields change by themselves. */
  repeatsValues?: { volatile: string[] }
  /** What else a device that logs in as itself needs. */
  rights?(device: Described): TopicLists
}

export const custom: Firmware = { name: 'custom', describe: () => ({}) }
