import type { Description } from '../../access/description.js'
import type { Peer } from '../../broker/port.js'

/** One device, or one part of it, as an announcement has it. */
export interface Found {
  /** Tells the physical device from the others of its dialect, whatever it is renamed to. */
  key: string
  /** Tells the parts of one device apart. Up to its first slash, it is added to a name that is taken. */
  part?: string | undefined
  /** What its id is made from. */
  idHint?: string | undefined
  name?: string | undefined
  model?: string | undefined
  topic?: string | undefined
  /** Its MAC or IEEE addresses, by which it is known when it announces itself in another dialect too. */
  addresses?: string[] | undefined
  description: Partial<Description>
}

export interface Announcement {
  /** It replaces the last one of this source. By default that is its topic. */
  source?: string
  /** It replaces only the parts that it has. */
  isAddition?: boolean
  /** With none, it takes the last one back. */
  found: Found[]
}

/** How the devices of one dialect announce themselves. */
export interface Announcer {
  dialect: string
  filters: string[]
  /** Firmware with a dialect of its own may announce itself this way too, and is then listed under its own. */
  isSecondHand?: boolean
  /** `undefined` for a message that is none. It throws a refusal for one that should be. */
  read(message: { topic: string; payload: Buffer; peer?: Peer | undefined }): Announcement | undefined
}

/** What is stored of a `Found`. Its key has the dialect in it. */
export interface Part extends Found {
  id: string
  /** Rises in the order in which parts were first heard of. */
  uid: string
  dialect: string
  source: string
  /** Of the `Found`. A gateway repeats its whole list at each change to one device. */
  digest: string
}
