import { homedir } from 'node:os'
import { dirname, resolve } from 'node:path'
import { SetupError } from '../../common/errors.js'
import type { Json } from '../../common/json.js'
import { readBoolean, textOf, Unfit, unfit } from '../values.js'
import { fieldsOf } from './fields.js'
import { parseConfig, readBytes } from './file.js'
import { type MatrixConfig, readMatrix } from './matrix.js'
import { type PinConfig, readPins } from './pins.js'

export interface AgentConfig {
  url: string
  id: string
  token?: string
  /** This and the next three are paths of PEM files. */
  cert?: string
  key?: string
  ca?: string
  signingKey?: string
  stateDir?: string
  simulate?: boolean
  pins?: PinConfig[]
  matrix?: MatrixConfig
}

const FIELDS = {
  url: [],
  id: ['deviceId'],
  token: [],
  cert: [],
  key: [],
  ca: [],
  signingKey: [],
  stateDir: [],
  simulate: [],
  pins: [],
  matrix: [],
}

type Name = Exclude<keyof typeof FIELDS, 'pins' | 'matrix'>
type FileConfig = Partial<Record<Name, string>> & Pick<AgentConfig, 'pins' | 'matrix'> & { folder?: string }

/** Each setting comes from its flag, else its `SIGNALBOX_…` variable, else the config file. */
export function resolveConfig(
  flags: Record<string, unknown>,
  variables: Record<string, string | undefined>,
): AgentConfig {
  const given = (name: Name | 'config'): string | undefined => tidy(flags[name]) ?? tidy(variables[variableOf(name)])
  const configPath = pathOf(given('config'))
  const file = configPath ? readConfigFile(configPath) : {}
  const text = (name: Name): string | undefined => given(name) ?? file[name]
  const path = (name: Name): string | undefined => pathOf(given(name)) ?? pathOf(file[name], file.folder)
  const required = (name: Name, example: string): string => {
    const value = text(name)
    if (value) return value
    throw new SetupError(`Give --${name} ${example}, or set ${variableOf(name)}, or put "${name}" in the config file`)
  }
  return {
    url: required('url', 'mqtts://<server>:8883'),
    id: required('id', '<device id>'),
    token: text('token'),
    cert: path('cert'),
    key: path('key'),
    ca: path('ca'),
    signingKey: path('signingKey'),
    stateDir: path('stateDir'),
    simulate: asSetup('', () => readBoolean(text('simulate') ?? false, 'SIGNALBOX_SIMULATE (--simulate)')),
    pins: file.pins,
    matrix: file.matrix,
  }
}

function readConfigFile(path: string): FileConfig {
  return asSetup(`${path}: `, () => {
    const { pins, matrix, ...settings } = fieldsOf(parseConfig(readBytes(path, '--config')), 'the config', FIELDS)
    const texts = Object.entries(settings).map(([name, value]: [string, Json]) => {
      return [name, typeof value === 'object' ? unfit(name, 'text', value) : textOf(value) || undefined]
    })
    return {
      ...Object.fromEntries(texts),
      folder: dirname(path),
      pins: pins === undefined ? undefined : readPins(pins),
      matrix: matrix === undefined || matrix === false ? undefined : readMatrix(matrix),
    }
  })
}

function asSetup<T>(prefix: string, read: () => T): T {
  try {
    return read()
  } catch (error) {
    throw error instanceof Unfit ? new SetupError(prefix + error.message) : error
  }
}

function variableOf(name: string): string {
  return `SIGNALBOX_${name.replace(/[A-Z]/g, '_$&').toUpperCase()}`
}

/** An env file can leave quotes on a value, and an empty one counts as unset. */
function tidy(value: unknown): string | undefined {
  const text = String(value ?? '').trim()
  return text.replace(/^["'“‘](.*)["'”’]$/s, '$1').trim() || undefined
}

function pathOf(text: string | undefined, folder = '.'): string | undefined {
  return text && resolve(folder, text.replace(/^~(?=\/|$)/, homedir()))
}
