import type { ComponentChildren, VNode } from 'preact'
import { useId, useLayoutEffect, useState } from 'preact/hooks'
import { reloadAll } from '../client/live'
import { isObject, type Json, type JsonObject } from '../client/records'
import { type Parent, Problem } from './basics'

/** What was typed into a form. An empty field is `undefined`. */
export class Values {
  readonly #data: FormData

  constructor(form: HTMLFormElement) {
    this.#data = new FormData(form)
  }

  raw(name: string): string {
    return String(this.#data.get(name) ?? '')
  }

  text(name: string): string | undefined {
    return this.raw(name).trim() || undefined
  }

  number(name: string): number | undefined {
    return this.text(name) === undefined ? undefined : Number(this.text(name))
  }

  list(name: string): string[] {
    return this.raw(name)
      .split(/[,\n]/)
      .map((item) => item.trim())
      .filter(Boolean)
  }

  isOn(name: string): boolean {
    return this.#data.has(name)
  }

  /** JSON if it is that, else the text. */
  loose(name: string): Json {
    try {
      return JSON.parse(this.raw(name))
    } catch {
      return this.raw(name)
    }
  }

  object(name: string): JsonObject {
    let value: Json
    try {
      value = JSON.parse(this.text(name) ?? '{}')
    } catch (error) {
      throw new Error(`That is not valid JSON: ${(error as Error).message}`)
    }
    if (!isObject(value)) throw new Error('That must be a JSON object, such as {"mode": "eco"}')
    return value
  }
}

interface FormProps extends Parent {
  submit: string
  onSubmit(values: Values): unknown
  onInput?(values: Values): void
  buttons?: ComponentChildren
}

/** A refusal shows beside the button, and leaves all that was typed in place. */
export function Form({ submit, onSubmit, onInput, buttons, children }: FormProps): VNode {
  const [problem, setProblem] = useState('')
  const [isBusy, setBusy] = useState(false)
  const run = async (form: HTMLFormElement): Promise<void> => {
    setBusy(true)
    setProblem('')
    try {
      await onSubmit(new Values(form))
      reloadAll()
    } catch (error) {
      setProblem((error as Error).message)
    }
    setBusy(false)
  }
  return (
    <form
      onInput={(event) => onInput?.(new Values(event.currentTarget))}
      onSubmit={(event) => {
        event.preventDefault()
        if (!isBusy) void run(event.currentTarget)
      }}
    >
      {children}
      {problem && <Problem>{problem}</Problem>}
      <div class="actions">
        <button type="submit" class="primary" aria-busy={isBusy}>
          {submit}
        </button>
        {buttons}
      </div>
    </form>
  )
}

/** A choice is its value, or its value and what to call it. */
export type Choice = string | [string, string]

interface FieldProps {
  label: string
  name?: string
  value?: string | number | null | undefined
  hint?: string | undefined
  type?: 'text' | 'number' | 'password' | 'search' | 'datetime-local' | 'url'
  required?: boolean
  choices?: Choice[]
  suggestions?: Choice[]
  /** Makes it a text area of so many lines. */
  rows?: number
  autocomplete?: string
  placeholder?: string | undefined
  onChange?(value: string): void
  /** At Enter, or on leaving a field that has changed. Such a field follows its `value`. */
  onCommit?(value: string): void
}

export function Field({
  label,
  name,
  value,
  hint,
  type = 'text',
  required,
  choices,
  suggestions,
  rows,
  autocomplete = 'off',
  placeholder,
  onChange,
  onCommit,
}: FieldProps): VNode {
  const id = useId()
  const [typed, setTyped] = useState(String(value ?? (choices?.[0] && [choices[0]].flat()[0]) ?? ''))
  useLayoutEffect(() => {
    if (onCommit) setTyped(String(value ?? ''))
  }, [value])
  const shared = {
    ...{ id, name, required, placeholder, value: typed },
    'aria-describedby': hint && `${id}-hint`,
    onInput({ currentTarget }: { currentTarget: { value: string } }): void {
      setTyped(currentTarget.value)
      onChange?.(currentTarget.value)
    },
  }
  const options = (choices ?? suggestions)
    ?.map((choice) => [choice].flat())
    .map(([each, text]) => (
      <option key={each} value={each}>
        {text ?? each}
      </option>
    ))
  return (
    <div class="field">
      <label for={id}>{label}</label>
      {choices && <select {...shared}>{options}</select>}
      {rows && <textarea {...shared} rows={rows} spellcheck={false} />}
      {!choices && !rows && (
        <input
          {...shared}
          type={type as 'text'}
          step={type === 'number' ? 'any' : undefined}
          list={suggestions && `${id}-list`}
          autocomplete={autocomplete}
          autocapitalize="off"
          onChange={({ currentTarget }) => onCommit?.(currentTarget.value)}
        />
      )}
      {suggestions && <datalist id={`${id}-list`}>{options}</datalist>}
      {hint && <small id={`${id}-hint`}>{hint}</small>}
    </div>
  )
}

export function Check({ label, name, isOn }: { label: string; name: string; isOn?: boolean | undefined }): VNode {
  return (
    <label class="check">
      <input type="checkbox" name={name} defaultChecked={isOn} /> {label}
    </label>
  )
}

export function Row({ children }: Parent): VNode {
  return <div class="row">{children}</div>
}

export function pretty(value: unknown): string {
  return JSON.stringify(value, null, 2)
}
