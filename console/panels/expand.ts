import { withQuery } from '../client/api'
import { isObject, type Json } from '../client/records'
import { go, link } from '../client/route'

const PAGES: Record<string, { page: string; idField: string }> = {
  device: { page: 'devices', idField: 'id' },
  command: { page: 'commands', idField: 'commandId' },
  'usage-session': { page: 'sessions', idField: 'sessionId' },
}
const MAX_REMEMBERED = 100

/** What panels have expanded that Signalbox has no page for, by the number in its address. */
export const foreignEntities = new Map<string, { type: string; entity: object }>()
let count = 0

function textOf(value: Json | undefined): string | undefined {
  return typeof value === 'string' ? value : undefined
}

/** Acts on the `action` of HANDLE_EXPAND_ITEM. */
export function expand(action: Json | undefined): void {
  if (!isObject(action) || !isObject(action.entityToExpand)) return
  const { entityToExpand: entity, selectedTabKey, selectedTabAdditionalProps: props } = action
  const type = textOf(action.entityType) ?? 'item'
  const known = Object.hasOwn(PAGES, type) ? PAGES[type] : undefined
  const id = known && textOf(entity[known.idField] ?? entity._id ?? entity.id)
  if (!known || !id) {
    foreignEntities.set(String(++count), { type, entity })
    foreignEntities.delete(String(count - MAX_REMEMBERED))
    go(link('entity', String(count)))
    return
  }
  const { measurementOption, graphRange } = isObject(props) ? props : ({} as Record<string, Json>)
  const { startDate, view } = isObject(graphRange) ? graphRange : ({} as Record<string, Json>)
  const query = { option: textOf(measurementOption), start: textOf(startDate), view: textOf(view) }
  go(withQuery(link(known.page, id, textOf(selectedTabKey) ?? 'overview'), query).replace(/\?$/, ''))
}
