import { readdirSync, readFileSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { certificatesIn, intermediatesOf } from '../../access/certificates/chain.js'
import type { Option, Section } from './config.js'
import type { MosquittoFiles } from './files.js'

function filesOf(files: MosquittoFiles, { name, value }: Option): string[] {
  const path = files.findAbsolute(value)
  return name === 'cafile' ? [path] : readdirSync(path).map((each) => join(path, each))
}

/** The file from which Mosquitto completes a lone certificate's chain, as with Let's Encrypt's cert.pem and chain.pem. */
export function chainOf(files: MosquittoFiles, listener: Section): { file: string; at: Option } | undefined {
  const certfile = listener.peek('certfile')
  if (!certfile) return undefined
  for (const at of listener.options.filter(({ name }) => name === 'cafile' || name === 'capath')) {
    try {
      const own = certificatesIn(readFileSync(files.findAbsolute(certfile.value), 'latin1'))
      const completes = (file: string): boolean =>
        intermediatesOf(own, certificatesIn(readFileSync(file, 'latin1'))).length > 0
      const file = filesOf(files, at).find(completes)
      if (!file) continue
      at.isHandled = true
      return { file: resolve(file), at }
    } catch {
      at.isHandled = true
      const advice = 'If it has an intermediate that certfile lacks, give that file as SIGNALBOX_TLS_CHAIN'
      files.remark(at, `${at.name}: it or the certfile cannot be read here. ${advice}`)
    }
  }
  return undefined
}
