import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { output, show } from './programs.js'
import { standInBase } from './stand-in-base.js'

const IMAGE = 'localhost/signalbox'
const CHROOT = '--isolation=chroot'
const EXTRA_CERTIFICATES = '/etc/extra-ca.pem'

/** Builds and runs the image with no engine and no image registry, in a storage of its own. */
export class Buildah {
  name = 'buildah, on a stand-in base'
  #folder
  #options
  #config
  #container

  constructor() {
    const isInstalled = (program) => !spawnSync(program, ['--version'], { stdio: 'ignore' }).error
    assert.ok(
      process.getuid() === 0 && ['buildah', 'debootstrap'].every(isInstalled),
      'No Docker engine answers. Start one, or run this as root after "apt-get install buildah debootstrap"',
    )
    this.#folder = mkdtempSync(join(tmpdir(), 'signalbox-image-'))
    this.#options = ['--root', join(this.#folder, 'storage'), '--runroot', join(this.#folder, 'run')]
  }

  build() {
    this.#addBase('localhost/node:stand-in-slim')
    const npmCache = `--volume=${output('npm', 'config', 'get', 'cache')}:/root/.npm`
    // Only Docker's format keeps HEALTHCHECK.
    const flags = [CHROOT, '--format=docker', '--pull-never', '--build-arg=NODE_VERSION=stand-in', npmCache]
    show('buildah', ...this.#options, 'build', ...flags, '--file=docker/Dockerfile', `--tag=${IMAGE}`, '.')
    this.#config = JSON.parse(this.#buildah('inspect', '--type=image', IMAGE)).Docker.config
    this.#container = this.#buildah('from', '--pull-never', IMAGE)
    return this.#config
  }

  serveCommand(variables) {
    this.#buildah('config', ...variables.map((variable) => `--env=${variable}`), this.#container)
    const { Entrypoint, Cmd } = this.#config
    return ['buildah', ...this.#options, 'run', CHROOT, this.#container, '--', ...Entrypoint, ...Cmd]
  }

  inside(...command) {
    return this.#buildah('run', CHROOT, this.#container, '--', ...command)
  }

  remove() {
    this.#buildah('rm', '--all')
    rmSync(this.#folder, { recursive: true, force: true })
  }

  /** Inside, npm reaches the registry in the way that it does on this machine. */
  #addBase(name) {
    const base = this.#buildah('from', 'scratch')
    const variables = [
      'PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin',
      `npm_config_registry=${output('npm', 'config', 'get', 'registry')}`,
      'npm_config_prefer_offline=true',
    ]
    this.#buildah('add', base, standInBase(), '/')
    if (process.env.NODE_EXTRA_CA_CERTS) {
      this.#buildah('copy', '--chmod=644', base, process.env.NODE_EXTRA_CA_CERTS, EXTRA_CERTIFICATES)
      variables.push(`NODE_EXTRA_CA_CERTS=${EXTRA_CERTIFICATES}`)
    }
    this.#buildah('config', ...variables.map((variable) => `--env=${variable}`), base)
    this.#buildah('commit', '--quiet', '--rm', '--format=docker', base, name)
  }

  #buildah(...args) {
    return output('buildah', ...this.#options, ...args)
  }
}
