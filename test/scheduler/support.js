export const PUBLISH = { topic: 'signs/hall', payload: 'on' }

/** `2027-03-01T12:00:00.000Z` as `2027-03-01 12:00`, keeping seconds only where there are some. */
export const brief = (time) => time.replace('T', ' ').replace(/(:00)?\.000Z$/, '')

export function addSchedule(server, schedule, action = { publish: PUBLISH }, options = undefined) {
  return server.ok('POST', '/schedules', { schedule, ...action }, options)
}

export const pathOf = ({ scheduleId }) => `/schedules/${scheduleId}`

export const reread = (server, schedule) => server.ok('GET', pathOf(schedule))

export const runsOf = (server, schedule) => server.ok('GET', `${pathOf(schedule)}/runs?limit=1000`)

/** Oldest first, each like `2027-03-01 12:00 ran`. */
export async function logOf(server, schedule) {
  return (await runsOf(server, schedule)).reverse().map(({ dueAt, outcome }) => `${brief(dueAt)} ${outcome}`)
}

export const commandsOf = (server, id) => server.ok('GET', `/devices/${id}/commands/history?limit=1000`)

/** The texts that have arrived and not been taken, once the server has sent all that it meant to. */
export async function unreadTexts(client) {
  await client.sync()
  return client.received.splice(0).map(({ text }) => text)
}
