import { execFile } from 'node:child_process'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { promisify } from 'node:util'
import t from 'tap'
import { range } from '../broker/support.js'
import { startPair } from '../cluster/support.js'
import { scratchFolder } from '../support/folders.js'
import { redisMissing } from '../support/redis.js'
import { ADMIN, startTestServer } from '../support/server.js'
import { MAIN } from '../support/server-process.js'

const server = await startTestServer(t)
const send = (file, query = '', options = undefined) => server.request('POST', `/devices/import${query}`, file, options)
const count = async () => Number((await server.request('GET', '/devices?limit=1')).headers['x-total-count'])

async function looseCertificate() {
  await server.addDevice('donor')
  const issued = await server.ok('POST', '/devices/donor/certificate', {})
  await server.ok('DELETE', '/devices/donor')
  return issued
}

t.test('a file gives the same devices however a spreadsheet has saved it', async (t) => {
  const clean = 'id,name,dialect,groups\n007,"Küche, links",neo,"a b,c"\npump,,,\n'
  const semicolons = '007;Küche, links;NEO;a b, c\r\n;;;\r\npump;;;\r\n'
  const files = {
    clean,
    'a byte-order mark, and no last newline': `\ufeff${clean.trim()}`,
    'CR alone': clean.replaceAll('\n', '\r'),
    'semicolons, a title and empty rows': `Our fleet, by id;;;\r\n\r\nID;Name;Dialect;Groups\r\n${semicolons}`,
    "Excel's sep line": `sep=;\r\nid;name;dialect;groups\r\n${semicolons}`,
    'UTF-16 with tabs': Buffer.from(
      '\ufeffDevice ID\tname\tdialect\tgroup\r\n007\tKüche, links\tneo\ta b;c\r\npump\t\t\t\r\n',
      'utf16le',
    ),
    'spaces, an empty column and a repeated header':
      ', groups , "id",name,dialect\n,"a b|c", 007 , "Küche, links",neo\n,groups,id,name,dialect\n,,pump',
    JSON: [{ id: '007', name: 'Küche, links', dialect: 'neo', groups: ['a b', 'c'] }, { id: 'pump' }],
  }
  const devices = [
    { id: '007', name: 'Küche, links', dialect: 'neo', groups: ['a b', 'c'] },
    { id: 'pump', name: null, dialect: 'deiot', groups: [] },
  ]
  for (const [name, file] of Object.entries(files)) {
    t.strictSame((await send(file, '?dryRun=true')).body, { created: 2, devices, warnings: [], dryRun: true }, name)
  }
  t.match((await send('id,Notes\na,b', '?dryRun=true')).body, {
    created: 1,
    warnings: ['The column "Notes" is not kept'],
  })
  t.equal(await count(), 0)
})

t.test('each fault names its row, and nothing is added', async (t) => {
  const { certificatePem } = await looseCertificate()
  const faults = [
    [
      'title\nid,dialect\nfine,\n\na/b,\nfine,\nx,klingon\nadmin,\ny,neo,secret',
      /Row 5: "id" must.*Row 6: the id "fine" is in row 3 too.*Row 7: "dialect".*Row 8: There is already a user.*Row 9: column 3 has a value but no heading/,
    ],
    [
      `id,certificatePem\na,"${certificatePem}"\nb,"${certificatePem}"\nc,nonsense`,
      /Row 3: its certificate is in row 2 too.*Row 4: This is not PEM/,
    ],
    ['id,name\na,fine\nb,"open\nc,x\n', /Row 3: a quote is not closed/],
    ['id,name\n,nameless', /Row 2: "id" is required/],
    ['id,tokn\na,b', /Row 1: the column "tokn" is not known/],
    ['id,ID\na,b', /two columns for "id"/],
    ['serial\n1', /No header/],
    ['id\n', /no devices/],
    [Buffer.from('id,name\na,Küche', 'latin1'), /CSV UTF-8/],
    [[{ id: 'a' }, { id: 'b', colour: 'red' }], /Row 2: "colour" is not a known field/],
    [{ things: [{ thingName: 'a' }], nextToken: 'more' }, /only one page/],
  ]
  for (const [file, message] of faults)
    t.match(await send(file), { status: 400, body: { error: { message } } }, `${message}`)
  t.equal((await send('id\na', '', await server.addUser('olga', 'operator'))).status, 403)
  t.equal(await count(), 0)
})

t.test("the command line imports AWS's list of things, and a second time adds nothing", async (t) => {
  const file = join(scratchFolder(), 'things.json')
  writeFileSync(
    file,
    JSON.stringify({ things: [{ thingName: 'boiler', thingTypeName: 'Heater', attributes: {}, version: 1 }] }),
  )
  const args = [MAIN, 'device', 'import', file, '--dialect', 'aws', '--url', server.url, '--token', ADMIN.token]
  const { stdout } = await promisify(execFile)(process.execPath, args)
  t.match(stdout, /Added 1 device\nThing types and attributes are not kept/)
  await t.resolves(server.connect({ as: { id: 'boiler', token: /boiler +(\S+)/.exec(stdout)[1] } }))
  t.equal((await server.ok('GET', '/devices/boiler')).dialect, 'aws')
  t.match(await send('id\nnew\nboiler'), {
    status: 409,
    body: { error: { details: { errors: [{ row: 3, code: 'already_exists' }] } } },
  })
  t.equal((await server.ok('GET', '/audit?action=device.import&outcome=ok')).length, 1)
})

t.test('10,000 rows are added while the server goes on answering', async (t) => {
  const before = await count()
  let [isDone, answers] = [false, 0]
  const importing = send(
    `id,groups\n${range(10_000)
      .map((n) => `d${n},fleet`)
      .join('\n')}`,
  ).finally(() => {
    isDone = true
  })
  while (!isDone) answers += Number((await server.request('GET', '/me')).status === 200)
  const { created, devices } = (await importing).body
  t.ok(answers > 5, `${answers} requests were answered meanwhile`)
  await server.restart()
  t.strictSame([created, (await count()) - before], [10_000, 10_000])
  await t.resolves(server.connect({ as: devices.at(-1) }))
})

t.test('given tokens and certificates work at once on another node', { skip: redisMissing }, async (t) => {
  const { certificatePem, fingerprint } = await looseCertificate()
  const { a, b } = await startPair(t)
  const { devices } = await a.ok('POST', '/devices/import', `id;token;Certificate PEM\nold;its-own;"${certificatePem}"`)
  t.equal(devices[0].token, undefined, 'a given token is not repeated')
  await t.resolves(b.connect({ as: { id: 'old', token: 'its-own' } }))
  t.match(await b.ok('GET', '/devices/old'), { certificate: { fingerprint } })
})
