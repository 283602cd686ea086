import { Refusal } from '../common/errors.js'
import { Closed, OneOf } from '../common/shapes.js'
import { quote } from '../common/text.js'
import { type Static, Type } from '../common/typebox.js'
import type { Runtime } from '../runtime/runtime.js'
import { Table } from '../runtime/table.js'

const Title = Type.String({ minLength: 1, maxLength: 60 })
const Url = Type.String({ maxLength: 2000 })
const Placement = OneOf(['main', 'device', 'command', 'usage-session'])

export const NewPanel = Closed({ title: Title, url: Url, placement: Placement })
export const PanelEdit = Closed({
  title: Type.Optional(Title),
  url: Type.Optional(Url),
  placement: Type.Optional(Placement),
})

export interface Panel extends Static<typeof NewPanel> {
  panelId: string
  origin: string
}

function located(typed: string): { url: string; origin: string } {
  const url = URL.parse(typed.trim())
  if (url && /^https?:$/.test(url.protocol) && !url.username && !url.password)
    return { url: url.href, origin: url.origin }
  const rule = 'an http or https address with no password in it, such as "http://localhost:5173/"'
  throw new Refusal('invalid_request', `"url" must be ${rule}`, { field: 'url' })
}

/** The pages that the console embeds. Registering one trusts its origin with the tokens of whoever opens it. */
export class Panels {
  readonly table: Table<Panel>
  readonly #runtime: Runtime

  constructor(runtime: Runtime) {
    this.#runtime = runtime
    this.table = new Table(runtime, 'panel')
  }

  start(): Promise<void> {
    return this.table.start()
  }

  all(): Panel[] {
    return this.table.all().sort((a, b) => (a.panelId < b.panelId ? 1 : -1))
  }

  get(id: string): Panel {
    const panel = this.table.get(id)
    if (!panel) throw new Refusal('unknown_panel', `There is no panel ${quote(id)}`)
    return panel
  }

  hasOrigin(origin: string): boolean {
    return this.table.all().some((panel) => panel.origin === origin)
  }

  create(input: Static<typeof NewPanel>): Promise<Panel> {
    const panel = { panelId: `pan_${this.#runtime.ids.next()}`, ...input, ...located(input.url) }
    return this.table.update(panel.panelId, () => panel)
  }

  edit(id: string, edit: Static<typeof PanelEdit>): Promise<Panel> {
    return this.table.update(id, () => ({ ...this.get(id), ...edit, ...located(edit.url ?? this.get(id).url) }))
  }

  async remove(id: string): Promise<Panel> {
    const panel = this.get(id)
    await this.table.update(id, () => undefined)
    return panel
  }
}
