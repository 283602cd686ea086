import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { readFileSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { issue, NO_EXPIRY } from '../../dist/access/certificates/issuing.js'
import { scratchFolder } from './folders.js'
import { freePort } from './ports.js'
import { programMissing } from './programs.js'

// Debian keeps both where only root's PATH looks.
process.env.PATH += ':/usr/sbin'
export const NEEDS_NGINX = { skip: programMissing('nginx') }
export const NEEDS_HAPROXY = { skip: programMissing('haproxy') }

const MANUAL = readFileSync(new URL('../../docs/operating.md', import.meta.url), 'utf8')

/** The manual's configuration, with the test's addresses and files in place of its own. */
function documented(language, replacements) {
  let text = MANUAL.split(`\`\`\`${language}\n`)[1].split('```')[0]
  for (const [old, replacement] of Object.entries(replacements)) {
    if (!text.includes(old)) throw new Error(`The manual's ${language} configuration no longer has "${old}"`)
    text = text.replaceAll(old, replacement)
  }
  return text
}

export async function launch(t, program, args, port) {
  const child = spawn(program, args, { stdio: ['ignore', 'ignore', 'pipe'] })
  const kill = () => child.kill('SIGKILL')
  process.on('exit', kill)
  t.teardown(kill)
  let errors = ''
  child.stderr.on('data', (chunk) => {
    errors += chunk
  })
  // Neither says when it listens.
  while (child.exitCode === null) {
    const probe = connect(port, '127.0.0.1')
    if (await once(probe, 'connect').catch(() => false)) return void probe.destroy()
    await sleep(20)
  }
  throw new Error(`${program} ended: ${errors}`)
}

/** Resolves with the server's URL under nginx, whose certificate nobody has signed. */
export async function startNginx(t, server) {
  const [folder, port] = [scratchFolder(), await freePort()]
  const { cert, key } = await issue({
    commonName: 'proxy',
    purpose: { for: 'server', names: ['127.0.0.1'] },
    expiresAt: NO_EXPIRY,
  })
  const site = documented('nginx', {
    'listen 443': `listen 127.0.0.1:${port}`,
    '/etc/nginx': folder,
    ':8080': `:${server.ports.http}`,
  })
  const paths = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map((name) => `${name}_temp_path ${name};`)
  const main = 'daemon off; master_process off; pid nginx.pid; events {}'
  writeFileSync(join(folder, 'fullchain.pem'), cert)
  writeFileSync(join(folder, 'privkey.pem'), key)
  writeFileSync(join(folder, 'nginx.conf'), `${main} http { access_log off; ${paths.join(' ')}\n${site}}`)
  await launch(t, 'nginx', ['-p', folder, '-c', 'nginx.conf', '-e', 'stderr'], port)
  return `https://127.0.0.1:${port}/signalbox`
}

/** Resolves with HAProxy's two ports. */
export async function startHaproxy(t, server, option) {
  const [file, mqtt, mqtts] = [join(scratchFolder(), 'haproxy.cfg'), await freePort(), await freePort()]
  const text = documented('haproxy', {
    'bind :1883': `bind 127.0.0.1:${mqtt}`,
    'bind :8883': `bind 127.0.0.1:${mqtts}`,
    '192.168.1.20:1883': `127.0.0.1:${server.ports.mqtt}`,
    '192.168.1.20:8883': `127.0.0.1:${server.ports.mqtts}`,
    'send-proxy-v2': option,
  })
  writeFileSync(file, text)
  await launch(t, 'haproxy', ['-db', '-n', '100', '-f', file], mqtts)
  return { mqtt, mqtts }
}
