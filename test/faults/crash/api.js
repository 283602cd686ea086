const PAGE = 1000

/** So long that no command of the test times out, however busy the machine is. */
export const PATIENT = { timeout: 86_400, completeWithin: 86_400, expireAfter: 86_400 }

/** How long the last checks wait for work that is still under way. */
export const LAST_WAIT_MS = 120_000

/** Every page of a list. What is added meanwhile can make an item come twice, but not hide one. */
export async function listAll(server, path, query = {}) {
  const items = []
  for (let page = 1; ; page++) {
    const more = await server.ok('GET', `${path}?${new URLSearchParams({ ...query, limit: PAGE, page })}`)
    items.push(...more)
    if (more.length < PAGE) return items
  }
}
