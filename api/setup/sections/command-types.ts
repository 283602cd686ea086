import type { Complete } from '../../../common/shapes.js'
import type { Static } from '../../../common/typebox.js'
import type { Change } from '../../../persistence/change.js'
import { checkType } from '../../../router/commands/options.js'
import { Policy, TypePolicy } from '../../../router/commands/retry-policies.js'
import { CommandSchema } from '../../../router/commands/rules/schemas.js'
import type { Register, Resource } from '../resource.js'

/** For entries that are stored as they are given, all in one record. */
function byType<Entry extends { type: string }>(
  read: () => Entry[],
  check: (entry: Entry) => void,
  write: (change: Change, all: Entry[]) => void,
): Register<Entry, Entry> {
  const edits = new Map<string, Entry | undefined>()
  return {
    load: read,
    entryOf: (entry) => entry,
    draft(entry) {
      check(entry)
      return entry
    },
    stage: (entry) => void edits.set(entry.type, entry),
    remove: ({ type }) => void edits.set(type, undefined),
    finish({ change }) {
      const all = new Map([...read().map((entry) => [entry.type, entry] as const), ...edits])
      if (edits.size > 0)
        write(
          change,
          [...all.values()].filter((entry) => entry !== undefined),
        )
    },
  }
}

export const schemas: Resource<typeof CommandSchema, { type: string }> = {
  section: 'schemas',
  kind: 'schema',
  key: 'type',
  schema: CommandSchema,
  open: ({ schemas }) =>
    byType(
      () => schemas.all as { type: string }[],
      (schema) => schemas.vet(schema),
      (change, all) => schemas.stage(change, all),
    ),
}

export const policies: Resource<typeof TypePolicy, Static<typeof TypePolicy>> = {
  section: 'policies',
  kind: 'retry-policy',
  key: 'type',
  schema: TypePolicy,
  open: ({ retryPolicies }) =>
    byType(
      () => retryPolicies.config.policies,
      ({ type }) => checkType(type),
      (change, policies) => retryPolicies.stage(change, { policies }),
    ),
}

export const defaultPolicy: Resource<typeof Policy, Static<typeof Policy>> = {
  section: 'defaultPolicy',
  kind: 'retry-policy',
  schema: Policy,
  open: ({ retryPolicies }) => ({
    load: () => [retryPolicies.config.defaultPolicy ?? []].flat(),
    entryOf: (policy) => policy as Complete<typeof policy>,
    draft: (policy) => policy,
    stage: (defaultPolicy, _old, { change }) => retryPolicies.stage(change, { defaultPolicy }),
    remove: (_policy, { change }) => retryPolicies.stage(change, { defaultPolicy: null }),
  }),
}
