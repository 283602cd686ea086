import { spawnSync } from 'node:child_process'
import { readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { ROOT } from '../../scripts/lib/run.js'
import { scratchFolder } from '../support/folders.js'
import { programMissing } from '../support/programs.js'

const THINGS = {
  renewed: ['REVOKED', 'ACTIVE'],
  stolen: ['REVOKED'],
  idle: ['INACTIVE'],
  bare: [],
  two: ['ACTIVE', 'ACTIVE'],
}
/** Answers as the real command does with `--output json`, from the file that its operation and argument name. */
const AWS = 'aws() { cat "$2 $([ "$3" = --output ] || echo "$4")"; }'

t.test('the recipe for a fleet takes only a certificate that is active', { skip: programMissing('jq') }, async (t) => {
  const cwd = scratchFolder()
  const answer = (call, reply) => writeFileSync(join(cwd, call), JSON.stringify(reply))
  answer('list-things ', { things: Object.keys(THINGS).map((thingName) => ({ thingName })) })
  for (const [thing, statuses] of Object.entries(THINGS)) {
    const arns = statuses.map((_, n) => `arn:aws:iot:eu-west-1:123456789012:cert/${thing}${n}`)
    answer(`list-thing-principals ${thing}`, { principals: ['eu-west-1:a-cognito-identity', ...arns] })
    for (const [n, status] of statuses.entries())
      answer(`describe-certificate ${thing}${n}`, { certificateDescription: { status, certificatePem: `PEM ${n}` } })
  }
  const [, recipe] = /```sh\n(.*?)```/s.exec(readFileSync(join(ROOT, 'docs/from-aws-iot.md'), 'utf8'))
  const { stderr } = spawnSync('sh', ['-c', `${AWS}\n${recipe}`], { cwd, encoding: 'utf8' })
  t.strictSame(JSON.parse(readFileSync(join(cwd, 'fleet.json'))), [{ id: 'renewed', certificatePem: 'PEM 1' }])
  t.strictSame(stderr.match(/(?<=Left out )\w+/g), ['stolen', 'idle', 'bare', 'two'])
})
