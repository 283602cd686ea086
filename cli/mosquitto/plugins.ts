import { quote } from '../../common/text.js'
import { type Config, type Option, type Section, wordsOf } from './config.js'
import { faultAt } from './files.js'

const FILE_PLUGIN = /mosquitto_((?:acl|password)_file)\.\w+$/
const HARMLESS_PLUGIN = /mosquitto_(persist_sqlite|sparkplug_aware)\.\w+$/

export interface Plugin {
  section: Section
  /** The line that loads it. */
  head: Option
  /** For the two plugins of 2.1 that do what `acl_file` and `password_file` do. */
  fileOption: string | undefined
  /** It may decide who gets in, and to what. */
  isUnknown: boolean
}

function pluginOf(section: Section): Plugin {
  const head = section.options[0] as Option
  const fileOption = FILE_PLUGIN.exec(head.value)?.[1]
  return { section, head, fileOption, isUnknown: !fileOption && !HARMLESS_PLUGIN.test(head.value) }
}

/** Without its file, such a plugin would be taken for none, and so for no limit. */
function checkOptions({ section, head, fileOption }: Plugin): void {
  const wanted = `plugin_opt_${fileOption}`
  const stray = section.options.find(({ name }) => name.startsWith('plugin_opt_') && name !== wanted)
  if (stray) throw faultAt(stray, `the only option of this plugin is ${wanted}`)
  if (!section.peek(wanted)) throw faultAt(head, `this plugin needs a line ${wanted} after it`)
  head.isHandled = true
}

/** The plugins that are asked about one listener's clients. */
export function pluginsOf({ general, plugins }: Config, listener: Section): Plugin[] {
  const all = plugins.map(pluginOf)
  const used = listener.takeAll('plugin_use').map((option) => {
    const [name] = wordsOf(option)
    const plugin = all.find(({ head }) => head.name === 'plugin_load' && wordsOf(head)[0] === name)
    if (!plugin) throw faultAt(option, `no plugin_load has the name ${quote(name)}`)
    return plugin
  })
  const own = all.filter(
    (plugin) => used.includes(plugin) || [general, listener].some(({ options }) => options.includes(plugin.head)),
  )
  for (const plugin of own) if (plugin.fileOption) checkOptions(plugin)
  return own
}
