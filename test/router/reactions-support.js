import { startTestServer } from '../support/server.js'
import { until } from './commands/bench.js'

export const HOT = { field: 'temperature', operator: '>', value: 75 }
export const ALARM = { publish: { topic: 'alarm', payload: 'hot' } }

export const pathOf = ({ reactionId }) => `/reactions/${reactionId}`

/** A server, with the steps that tests of reactions repeat. */
export async function startReactions(t, start = () => startTestServer(t)) {
  const server = await start()
  const read = (reaction) => server.ok('GET', pathOf(reaction))
  return {
    server,
    read,
    add: (when, more = ALARM, options = undefined) =>
      server.ok('POST', '/reactions', { name: 'Test', when, ...more }, options),
    shows: (reaction, fits) => until(() => read(reaction), fits),
    /** How often each has fired, once all that was sent has had its effects: a stop finishes the work under way. */
    async finalCounts(...reactions) {
      await server.restart()
      return (await Promise.all(reactions.map(read))).map(({ fireCount }) => fireCount)
    },
  }
}
