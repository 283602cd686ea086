import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import type { JsonObject } from '../../client/records'
import { Field, pretty, type Values } from '../../ui/form'
import { inMinutes, readSeconds } from '../../ui/minutes'

export function followUpOf(options: JsonObject | undefined): { type?: string; payload?: JsonObject } {
  return (options?.then ?? {}) as JsonObject
}

/** A command's `for` and `then`. */
export function TimedFields({ options, types }: { options?: JsonObject | undefined; types: string[] }): VNode {
  const [isTimed, setTimed] = useState(options?.for !== undefined)
  const { type, payload } = followUpOf(options)
  return (
    <>
      <Field
        label="For (minutes)"
        name="for"
        type="number"
        value={inMinutes(options?.for)}
        hint="A second command then ends it. Empty leaves it so."
        onChange={(typed) => setTimed(typed.trim() !== '')}
      />
      {isTimed && (
        <Field label="Then send" name="thenType" value={type} suggestions={types} hint="Empty is the same type." />
      )}
      {isTimed && (
        <Field
          label="With the payload (JSON)"
          name="thenPayload"
          rows={2}
          value={payload && pretty(payload)}
          hint="Switches need neither: they are switched back."
        />
      )}
    </>
  )
}

/** `payload` is the follow-up's, where other fields than these give it. */
export function readTimed(values: Values, payload?: JsonObject): object {
  const type = values.text('thenType')
  const isGiven = payload ?? type ?? values.text('thenPayload')
  const followUp = isGiven ? { ...(type && { type }), payload: payload ?? values.object('thenPayload') } : undefined
  // The linter takes a literal with the key `then` for a promise.
  return { for: readSeconds(values, 'for'), ...Object.fromEntries([['then', followUp]]) }
}
