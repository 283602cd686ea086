import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { call, postOnce } from '../client/api'
import type { Parent } from './basics'
import { tell } from './buttons'
import { Form, type Values } from './form'

type Fields = Record<string, unknown>

/** The keys whose values differ, those that only one has included. */
export function changedKeys(before: object, after: object): string[] {
  const [old, now] = [before as Fields, after as Fields]
  return Object.keys({ ...old, ...now }).filter((key) => JSON.stringify(old[key]) !== JSON.stringify(now[key]))
}

/** Stops a save unless the user agrees. */
export function ask(question: string): void {
  if (!window.confirm(question)) throw new Error('Nothing was saved')
}

/** Asks first if someone else has changed, since the form opened, any of the keys that are about to be saved. */
export function askBeforeUndoing(opened: object, current: object, saved: string[]): void {
  const clashes = changedKeys(opened, current).filter((key) => saved.includes(key))
  if (clashes.length > 0)
    ask(
      `Someone else has changed “${clashes.join('”, “')}” since you opened this form. Replace their change with yours?`,
    )
}

interface Props<Stored> extends Parent {
  /** Absent for a new one. */
  stored: Stored | undefined
  /** The record's own, or for a new one that of its list. */
  route: string
  /** For a new one, if its route takes an Idempotency-Key. */
  isRepeatable?: boolean
  read(values: Values): object
  /** A field that an edit sends even if it was not changed. */
  resent?: string | undefined
  /** It may `ask`. */
  beforeChange?(keys: string[], current: Stored): void
  onInput?(values: Values): void
  onSaved(record: Stored): void
}

/** Adds or edits a record. An edit sends only the fields that were changed, so that others' changes stay. */
export function RecordForm<Stored extends object>(props: Props<Stored>): VNode {
  const { stored, route, isRepeatable, read, resent, beforeChange, onInput, onSaved, children } = props
  const [opened] = useState(stored)
  const save = async (values: Values): Promise<Stored> => {
    const body = read(values) as Fields
    if (!opened) return isRepeatable ? postOnce(route, body) : call('POST', route, body)
    const changed = changedKeys(read(values.opened), body)
    const keys = resent ? [...changed, resent] : changed
    if (keys.length === 0) return opened
    const current = await call<Stored>('GET', route)
    askBeforeUndoing(opened, current, keys)
    beforeChange?.(changed, current)
    return call('PATCH', route, Object.fromEntries(keys.map((key) => [key, body[key]])))
  }
  return (
    <Form submit="Save" onInput={onInput} onSubmit={(values) => save(values).then(tellWarning).then(onSaved)}>
      {children}
    </Form>
  )
}

export function tellWarning<Saved extends object>(saved: Saved): Saved {
  if ('warning' in saved && saved.warning) tell(`Saved. ${saved.warning}`, true)
  return saved
}
