import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import t from 'tap'
import { readEnvFile } from '../../dist/server/settings/environment.js'
import { resolveSettings } from '../../dist/server/settings/resolve.js'
import { SETTINGS_PAGE, settingsPage } from '../../scripts/lib/settings-page.js'
import { scratchFolder } from '../support/folders.js'
import { serverProcess } from '../support/server-process.js'

function fromFile(bytes) {
  const file = join(scratchFolder(), '.env')
  writeFileSync(file, bytes)
  return resolveSettings({}, readEnvFile(file))
}

t.test('a .env file reads the same however it was saved', async (t) => {
  const clean = 'SIGNALBOX_MQTT_PORT=off\nSIGNALBOX_TLS_NAMES=box.lan,10.0.0.2\nSIGNALBOX_REQUIRE_TLS=true\n'
  const expected = { mqttPort: 'off', tlsNames: ['box.lan', '10.0.0.2'], requireTls: true }
  const files = [
    clean,
    `\ufeff${clean.replaceAll('\n', '\r\n')}`,
    Buffer.from(`\ufeff${clean}`, 'utf16le'),
    Buffer.from(`# Küche\n${clean}`, 'latin1'),
    'export SIGNALBOX_MQTT_PORT = OFF # why\nSIGNALBOX_TLS_NAMES="mqtts://Box.lan:8883; 10.0.0.2"\nSIGNALBOX_REQUIRE_TLS=Yes',
  ]
  for (const file of files) t.hasStrict(fromFile(file), expected)
})

t.test('a bad value is refused with the name of the setting and a good value', async (t) => {
  t.throws(() => fromFile('SIGNALBOX_HTTP_PORT=80.80'), /SIGNALBOX_HTTP_PORT.*1 to 65535.*"80.80"/)
  t.throws(() => fromFile('SIGNALBOX_TIMEZONE=Mars'), /SIGNALBOX_TIMEZONE.*Europe\/Berlin/)
  t.throws(() => fromFile('SIGNALBOX_HTTP_PORT: 80'), /Line 1 .*SIGNALBOX_NAME=value/)
  t.throws(() => fromFile('SIGNALBOX_REDIS_URL=http://:secret@x'), /such as redis:\/\/localhost:6379$/)
})

t.test('flags come before variables and those before .env; the first start alone shows the admin token', async (t) => {
  const server = serverProcess(t, { adminToken: '', httpsPort: 'off', mqttsPort: 0 })
  const { dataDir } = server.settings
  writeFileSync(join(dataDir, '.env'), 'SIGNALBOX_HTTPS_PORT=0\nSIGNALBOX_TLS_NAMES=box.lan\nSIGNALBOX_TYPO=1\n')
  await server.start({ args: ['--mqtts-port', 'off'] })
  t.strictSame(Object.keys(server.ports), ['mqtt', 'http'])
  await server.log.seen(/SIGNALBOX_TYPO is not a setting/)
  const token = readFileSync(join(dataDir, 'admin-token'), 'utf8').trim()
  t.equal(statSync(join(dataDir, 'admin-token')).mode & 0o777, 0o600)
  t.equal(await server.kill('SIGTERM'), 0)
  for (const shown of [token, 'box.lan', server.url, 'Next']) t.ok(server.stderr.includes(shown), shown)

  await server.start()
  t.strictSame(await server.ok('GET', '/devices', undefined, { token }), [])
  await server.kill('SIGTERM')
  t.notOk(server.stderr.includes(token))
})

t.test('docs/settings.md is what the schema gives (npm run docs writes it)', async (t) => {
  t.equal(readFileSync(SETTINGS_PAGE, 'utf8'), settingsPage())
})
