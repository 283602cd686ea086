/** @type {import('signalbox').Dialect} */
const acme = {
  name: 'acme',
  topics: (id) => ({ publish: [`acme/${id}/done`, `acme/${id}/state`], subscribe: [`acme/${id}/do`] }),
  commandFilter: 'acme/+/do',
  answerFilters: ['acme/+/done'],
  telemetryFilter: 'acme/+/state',

  commandTopic: (id) => `acme/${id}/do`,
  encode: ({ commandId, type, payload }) => ({ id: commandId, run: type, args: payload }),

  decode(_topic, body) {
    const { id, ok, result } = Object(body)
    if (typeof id !== 'string') throw new Error('It has no "id"')
    return { commandId: id, answer: { kind: ok ? 'succeeded' : 'failed', data: result } }
  },
}

/** @type {import('signalbox').Plugin} */
export default async function acmeDialect({ addDialect }) {
  addDialect(acme)
}
