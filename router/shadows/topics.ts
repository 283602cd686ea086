/** A thing's classic shadow, or with `name` one of its named shadows. */
export interface ShadowId {
  thing: string
  name?: string | undefined
}

const OPERATIONS = ['get', 'update', 'delete'] as const
export type Operation = (typeof OPERATIONS)[number]

/** What all of a shadow's topics start with. */
export function shadowTopic({ thing, name }: ShadowId): string {
  return name === undefined ? `$aws/things/${thing}/shadow` : `$aws/things/${thing}/shadow/name/${name}`
}

export const REQUEST_FILTERS = [{ thing: '+' }, { thing: '+', name: '+' }].flatMap((id) =>
  OPERATIONS.map((operation) => `${shadowTopic(id)}/${operation}`),
)

/** Takes apart a topic that one of `REQUEST_FILTERS` matches. */
export function readRequestTopic(topic: string): { id: ShadowId; operation: Operation } {
  const levels = topic.split('/')
  return {
    id: { thing: levels[2] as string, name: levels.length > 5 ? levels[5] : undefined },
    operation: levels.at(-1) as Operation,
  }
}
