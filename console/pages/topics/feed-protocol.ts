/* What the page and its worker tell each other. */

export interface Sample {
  /** When it arrived, in epoch milliseconds. */
  at: number
  /** The payload or its beginning. Bytes that are not UTF-8 are in hexadecimal. */
  text: string
  bytes: number
  isBinary: boolean
  isCut: boolean
  /** It came from the broker's store of retained messages, so it is older than `at`. */
  isStored: boolean
}

/** One topic's messages since the last report. */
export interface TopicNews {
  topic: string
  /** The newest few, oldest first. */
  samples: Sample[]
  /** All that were published meanwhile. */
  count: number
  /** Absent if none of them changed what is retained. */
  isRetained?: boolean
}

export interface Outgoing {
  topic: string
  text: string
  retain: boolean
}

export type Order =
  | { kind: 'connect'; url: string; username: string; password: string; filters: string[] }
  | { kind: 'publish'; id: number; message: Outgoing }
  | { kind: 'take' }

export type Report =
  | { kind: 'subscribed'; granted: number }
  | { kind: 'closed'; cause: string | undefined }
  | { kind: 'published'; id: number; error?: string }
  | { kind: 'news'; news: TopicNews[]; hasMore: boolean; isOverflowing: boolean }

/** More topics than this are not followed. */
export const MOST_TOPICS = 100_000
