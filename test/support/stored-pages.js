import { setImmediate as nextTurn } from 'node:timers/promises'
import { Outbox } from '../../dist/broker/delivery/outbox.js'

/*
 * Queued and retained messages are read from the store page by page, beside whatever else a client asks for. No packet
 * tells that the last page is out, so a test that counts them looks at the server's reading itself.
 */

const reading = new Set()
const { add } = Outbox.prototype

Outbox.prototype.add = function (source) {
  add.call(this, { ...source, open: () => watched(source.open()) })
}

function watched(pages) {
  return {
    next() {
      const page = pages.next()
      // The outbox sends a page, and asks for the next, in the turn after it has come.
      const sent = Promise.allSettled([page]).then(nextTurn).then(nextTurn)
      reading.add(sent)
      sent.then(() => reading.delete(sent))
      return page
    },
  }
}

/** Resolves when no server in this process is reading a page for a client, with whether one was. */
export async function storedPagesSent() {
  const wasReading = reading.size > 0
  while (reading.size > 0) await Promise.all(reading)
  return wasReading
}
