import { statSync } from 'node:fs'
import { createRequire } from 'node:module'
import { homedir } from 'node:os'
import { isAbsolute, join, resolve } from 'node:path'
import { pathToFileURL } from 'node:url'
import { messageOf, SetupError } from '../../common/errors.js'
import { printable, quote } from '../../common/text.js'
import type { Plugin } from './types.js'

export interface NamedPlugin {
  name: string
  plugin: Plugin
}

export function pluginFailure(name: string, cause: unknown): SetupError {
  return new SetupError(`The plugin ${printable(name)} failed to load: ${printable(messageOf(cause))}`, { cause })
}

/** Takes plugins as they are, and imports those that are given as a module's path or a package's name. */
export async function loadPlugins(sources: readonly unknown[]): Promise<NamedPlugin[]> {
  const plugins: NamedPlugin[] = []
  for (const [index, source] of sources.entries()) {
    const place = `plugins[${index}]`
    if (typeof source === 'function') {
      plugins.push({ name: source.name && source.name !== 'default' ? source.name : place, plugin: source as Plugin })
    } else if (typeof source === 'string') {
      const plugin = await importPlugin(source).catch((error) => Promise.reject(pluginFailure(source, error)))
      plugins.push({ name: source, plugin })
    } else {
      throw pluginFailure(place, 'It must be a function, or the path or name of a module')
    }
  }
  return plugins
}

async function importPlugin(source: string): Promise<Plugin> {
  const { default: exported } = await import(await locate(source))
  // TypeScript compiles a default export to this when it writes CommonJS.
  const plugin = typeof exported === 'function' ? exported : exported?.default
  if (typeof plugin !== 'function') throw new Error('Its default export must be a function')
  return plugin
}

/** A path from the working folder, or a package that is installed there or beside Signalbox. */
async function locate(source: string): Promise<string> {
  if (source.startsWith('file:')) return source
  const path = resolve(source.replace(/^~(?=\/)/, homedir()))
  const found = statSync(path, { throwIfNoEntry: false })
  if (found?.isFile()) return pathToFileURL(path).href
  const isPath = isAbsolute(source) || /^[.~]/.test(source)
  const here = pathToFileURL(join(process.cwd(), '/')).href
  if (!isPath) {
    // Node's own `import.meta.resolve` cannot look from another folder.
    const { resolve: resolveFrom } = await import('import-meta-resolve')
    for (const base of [here, import.meta.url]) {
      try {
        return resolveFrom(source, base)
      } catch (error) {
        if ((error as NodeJS.ErrnoException).code !== 'ERR_MODULE_NOT_FOUND') throw error
      }
    }
  }
  if (found) return pathToFileURL(createRequire(here).resolve(path)).href
  throw new Error(`There is no file ${quote(path)}${isPath ? '' : ', and no package of that name is installed'}`)
}
