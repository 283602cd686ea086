import { readdirSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { ROOT } from '../../scripts/lib/run.js'

t.test('no documented install runs install scripts, which compile aws-crt on 32-bit ARM', async (t) => {
  const pages = readdirSync(join(ROOT, 'docs'), { recursive: true }).filter((name) => name.endsWith('.md'))
  const installs = ['README.md', 'docker/Dockerfile', ...pages.map((name) => join('docs', name))].flatMap(
    (file) => readFileSync(join(ROOT, file), 'utf8').match(/npm ci\b[^&`\n]*/g) ?? [],
  )
  t.ok(installs.length > 0)
  for (const install of installs) t.match(install, '--ignore-scripts')
})
