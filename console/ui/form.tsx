import { type ComponentChildren, createContext, type VNode } from 'preact'
import { useContext, useId, useLayoutEffect, useRef, useState } from 'preact/hooks'
import { reloadAll } from '../client/live'
import { queryValue, setQuery } from '../client/route'
import { type Parent, Problem } from './basics'
import { NUMBER_PATTERN, Values } from './values'

/** What has been typed into a form, by name, so that a field which is hidden for a while comes back as it was. */
const Typed = createContext<Map<string, string> | undefined>(undefined)

export type { Values }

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
  const [typed] = useState(() => new Map<string, string>())
  const element = useRef<HTMLFormElement>(null)
  const opened = useRef<Values>(undefined)
  useLayoutEffect(() => {
    opened.current = new Values(element.current as HTMLFormElement)
  }, [])
  const run = async (form: HTMLFormElement): Promise<void> => {
    setBusy(true)
    setProblem('')
    try {
      await onSubmit(new Values(form, opened.current))
      reloadAll()
    } catch (error) {
      setProblem((error as Error).message)
    }
    setBusy(false)
  }
  return (
    <form
      ref={element}
      onInput={(event) => {
        setProblem('')
        onInput?.(new Values(event.currentTarget, opened.current))
      }}
      onSubmit={(event) => {
        event.preventDefault()
        if (!isBusy) void run(event.currentTarget)
      }}
    >
      <Typed.Provider value={typed}>{children}</Typed.Provider>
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
  type?: 'text' | 'number' | 'password' | 'search' | 'date' | 'datetime-local' | 'time' | 'url'
  required?: boolean
  choices?: Choice[]
  suggestions?: Choice[]
  /** Makes it a text area of so many lines. */
  rows?: number
  autocomplete?: string
  placeholder?: string | undefined
  /** It shows its `value` whenever that changes, and not what was typed earlier. */
  isBound?: boolean
  onChange?(value: string): void
  /** At Enter, or on leaving a field that has changed. */
  onCommit?(value: string): void
}

const INPUTS: Record<string, object> = {
  // A browser's own number field drops a comma as it is typed, which makes 305 of 30,5.
  number: { type: 'text', pattern: NUMBER_PATTERN, title: 'A number, written like 30.5' },
  // Else a time with seconds is not valid.
  'datetime-local': { type: 'datetime-local', step: 'any' },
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
  isBound,
  onChange,
  onCommit,
}: FieldProps): VNode {
  const id = useId()
  const memory = useContext(Typed)
  const earlier = name && !isBound ? memory?.get(name) : undefined
  const [typed, setTyped] = useState(String(earlier ?? value ?? (choices?.[0] && [choices[0]].flat()[0]) ?? ''))
  useLayoutEffect(() => {
    if (isBound) setTyped(String(value ?? ''))
  }, [value])
  const shared = {
    ...{ id, name, required, placeholder, value: typed },
    'aria-describedby': hint && `${id}-hint`,
    onInput({ currentTarget }: { currentTarget: { value: string } }): void {
      setTyped(currentTarget.value)
      if (name) memory?.set(name, currentTarget.value)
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
          {...(INPUTS[type] ?? { type: type as 'text' })}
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

/** A list's search or filter. `queryValue(name)` gives its value. */
export function Filter({ name, ...field }: FieldProps & { name: string }): VNode {
  return <Field {...field} isBound value={queryValue(name)} onChange={(typed) => setQuery(name, typed)} />
}

interface CheckProps {
  label: string
  name: string
  isOn?: boolean | undefined
  onChange?(isOn: boolean): void
}

export function Check({ label, name, isOn, onChange }: CheckProps): VNode {
  // A record that changes under an open form must not tick its boxes.
  const [wasOn] = useState(isOn)
  return (
    <label class="check">
      <input
        type="checkbox"
        name={name}
        defaultChecked={wasOn}
        onChange={({ currentTarget }) => onChange?.(currentTarget.checked)}
      />{' '}
      {label}
    </label>
  )
}

export function Row({ children }: Parent): VNode {
  return <div class="row">{children}</div>
}

export function pretty(value: unknown): string {
  return JSON.stringify(value, null, 2)
}
