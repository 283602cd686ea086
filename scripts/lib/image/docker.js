import { spawnSync } from 'node:child_process'
import { output, show } from './programs.js'

const NAME = `signalbox-check-${process.pid}`

/** Builds and runs the image on its real base. */
export class Docker {
  name = 'Docker'

  static isRunning() {
    return spawnSync('docker', ['info'], { stdio: 'ignore' }).status === 0
  }

  build() {
    show('docker', 'build', '--file', 'docker/Dockerfile', '--tag', NAME, '.')
    return JSON.parse(output('docker', 'image', 'inspect', NAME))[0].Config
  }

  serveCommand(variables) {
    const env = variables.map((variable) => `--env=${variable}`)
    return ['docker', 'run', '--rm', '--init', '--network=host', `--name=${NAME}`, ...env, NAME]
  }

  inside(...command) {
    return output('docker', 'exec', NAME, ...command)
  }

  remove() {
    spawnSync('docker', ['image', 'rm', '--force', NAME], { stdio: 'ignore' })
  }
}
