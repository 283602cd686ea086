import type { VNode } from 'preact'
import { useEffect, useRef, useState } from 'preact/hooks'
import type { Control, Json, Scalar } from '../../client/records'
import { Button } from '../../ui/buttons'
import { NUMBER_PATTERN } from '../../ui/values'
import { wordFor } from '../devices/readings'
import { reportOf } from './outcome'

/** Arrow keys move a slider a step at a time, and only where it comes to rest is meant. */
const SETTLE_MS = 400
const MOST_BUTTONS = 4

export interface InputProps {
  label: string
  control: Control
  /** As the device last reported it. */
  value: Json | undefined
  /** Of a command that has not ended. */
  wanted: Json | undefined
  /** Never rejects. */
  set(value: Scalar): Promise<void>
}

function Buttons({ label, choices, set }: InputProps & { choices: [Scalar, isCurrent: boolean][] }): VNode {
  return (
    <fieldset class="joined choices" aria-label={label}>
      {choices.map(([option, isCurrent]) => (
        <Button key={String(option)} isPressed={isCurrent} onClick={() => set(option)}>
          {wordFor(option)}
        </Button>
      ))}
    </fieldset>
  )
}

/** It moves when the device reports, and not before. With no report to go by, there is a button for each way. */
function Switch(props: InputProps): VNode {
  const { label, control, value, wanted, set } = props
  if (typeof value !== 'boolean' || !control.stateTopic)
    return <Buttons {...props} choices={[true, false].map((option) => [option, false])} />
  return (
    <Button isOn={value} isBusy={wanted !== undefined} onClick={() => set(!value)}>
      <span class="hidden">{label}</span>
    </Button>
  )
}

function Slider({ label, control: { min = 0, max = 0, step, unit }, value, wanted, set }: InputProps): VNode {
  const [held, setHeld] = useState<number>()
  const timer = useRef<number>(undefined)
  const isScroll = useRef(false)
  useEffect(() => () => clearTimeout(timer.current), [])
  const shown = held ?? wanted ?? value
  const afterRest = (action: () => void): void => {
    clearTimeout(timer.current)
    timer.current = window.setTimeout(action, SETTLE_MS)
  }
  const letGo = (): void => setHeld(undefined)
  const commit = (next: number): void =>
    afterRest(
      isScroll.current ? letGo : () => void set(next).then(() => setHeld((now) => (now === next ? undefined : now))),
    )
  return (
    <div class="slider">
      <input
        type="range"
        aria-label={label}
        {...{ min, max }}
        step={step ?? (max - min >= 10 ? 1 : (max - min) / 100)}
        value={Number(shown ?? min)}
        onInput={({ currentTarget }) => {
          clearTimeout(timer.current)
          setHeld(Number(currentTarget.value))
        }}
        onChange={({ currentTarget }) => commit(Number(currentTarget.value))}
        onPointerDown={() => (isScroll.current = false)}
        onKeyDown={() => (isScroll.current = false)}
        // A drag that ends where it began is no change.
        onPointerUp={() => afterRest(letGo)}
        // A touch that turns out to be a scroll sets nothing.
        onPointerCancel={() => {
          isScroll.current = true
          afterRest(letGo)
        }}
      />
      <output>{(held ?? value ?? null) === null ? '–' : wordFor(held ?? value, unit)}</output>
    </div>
  )
}

function Entry({ label, control: { type, unit }, value, set }: InputProps): VNode {
  const [typed, setTyped] = useState<string>()
  const isNumber = type === 'number'
  const text = typed ?? (value === undefined || value === null ? '' : String(value))
  return (
    <form
      class="entry"
      onSubmit={(event) => {
        event.preventDefault()
        void set(isNumber ? Number(text) : text).then(() => setTyped(undefined))
      }}
    >
      <input
        type="text"
        aria-label={label}
        value={text}
        autocapitalize="off"
        {...(isNumber && { required: true, pattern: NUMBER_PATTERN, title: 'A number, written like 30.5' })}
        onInput={({ currentTarget }) => setTyped(currentTarget.value)}
      />
      {unit}
      <button type="submit">Set</button>
    </form>
  )
}

function Choice(props: InputProps): VNode {
  const { label, control, value, set } = props
  const { options = [] } = control
  const current = options.findIndex((option) => String(reportOf(control, option)) === String(value) && value !== null)
  const isShort = options.length <= MOST_BUTTONS && options.join('').length <= 24
  // Such as a cover that is "opening".
  const other = current === -1 && value !== undefined && value !== null && wordFor(value)
  if (isShort)
    return (
      <>
        {other && <span class="muted">{other}</span>}
        <Buttons {...props} choices={options.map((option, index) => [option, index === current])} />
      </>
    )
  return (
    <select
      aria-label={label}
      value={current}
      onChange={({ currentTarget }) => {
        const chosen = options[Number(currentTarget.value)] as Scalar
        currentTarget.value = String(current)
        void set(chosen)
      }}
    >
      {current === -1 && (
        <option value={-1} disabled>
          {other || 'Choose…'}
        </option>
      )}
      {options.map((option, index) => (
        <option key={String(option)} value={index}>
          {wordFor(option)}
        </option>
      ))}
    </select>
  )
}

export function Input(props: InputProps): VNode {
  const { type, min, max } = props.control
  if (type === 'switch') return <Switch {...props} />
  if (type === 'choice') return <Choice {...props} />
  if (type === 'button')
    return (
      <Button isBusy={props.wanted !== undefined} onClick={() => props.set(true)}>
        Press<span class="hidden"> {props.label}</span>
      </Button>
    )
  // A finger cannot pick one of thousands.
  const isSlider =
    type === 'number' &&
    min !== undefined &&
    max !== undefined &&
    max > min &&
    (max - min) / (props.control.step ?? 1) <= 1000
  return isSlider ? <Slider {...props} /> : <Entry {...props} />
}
