import { readFileSync } from 'node:fs'
import semver from 'semver'
import t from 'tap'

const { packages } = JSON.parse(readFileSync(new URL('../../package-lock.json', import.meta.url), 'utf8'))

t.test("the lockfile names no download address, so it installs from each user's own registry", async (t) => {
  const pinnedToAHost = Object.keys(packages).filter((path) => packages[path].resolved)
  t.same(pinnedToAHost, [])
})

t.test('no runtime package asks for a newer Node.js than Signalbox does', async (t) => {
  const oldest = semver.minVersion(packages[''].engines.node)
  const isTooNew = ({ dev, engines }) => !dev && !semver.satisfies(oldest, engines?.node ?? '*')
  const tooNew = Object.keys(packages).filter((path) => isTooNew(packages[path]))
  t.same(tooNew, [])
})
