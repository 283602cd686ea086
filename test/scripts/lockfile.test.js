import { readFileSync } from 'node:fs'
import t from 'tap'

t.test("the lockfile names no download address, so it installs from each user's own registry", async (t) => {
  const { packages } = JSON.parse(readFileSync(new URL('../../package-lock.json', import.meta.url), 'utf8'))
  const pinnedToAHost = Object.keys(packages).filter((path) => packages[path].resolved)
  t.same(pinnedToAHost, [])
})
