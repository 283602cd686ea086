import { signal } from '@preact/signals'
import { type ComponentChildren, createPortal, type VNode } from 'preact'
import { useLayoutEffect, useRef, useState } from 'preact/hooks'
import { reloadAll } from '../client/live'
import type { Parent } from './basics'

const TOAST_MS = 6000

const toast = signal<{ content: ComponentChildren; isProblem: boolean } | undefined>(undefined)

export function tell(content: ComponentChildren, isProblem = false): void {
  const shown = { content, isProblem }
  toast.value = shown
  setTimeout(() => {
    if (toast.value === shown) toast.value = undefined
  }, TOAST_MS)
}

export function Toast(): VNode {
  return (
    <div role="status" class="toasts">
      {toast.value && <div class={toast.value.isProblem ? 'toast bad' : 'toast'}>{toast.value.content}</div>}
    </div>
  )
}

interface ButtonProps extends Parent {
  onClick(): unknown
  /** Asked first, for what cannot be undone. */
  confirm?: string
  kind?: 'primary' | 'danger'
  /** Makes it a switch. */
  isOn?: boolean
  /** Makes it one of several choices. */
  isPressed?: boolean
  /** What it last set off is still under way. */
  isBusy?: boolean
}

/** A double click, or a click while the last is under way, acts once: these buttons move physical things. */
export function Button({ onClick, confirm, kind, isOn, isPressed, isBusy, children }: ButtonProps): VNode {
  const isRunning = useRef(false)
  const [looksBusy, setLooksBusy] = useState(false)
  const run = async ({ detail: clicks }: MouseEvent): Promise<void> => {
    if (clicks > 1 || isBusy || isRunning.current || (confirm && !window.confirm(confirm))) return
    isRunning.current = true
    setLooksBusy(true)
    try {
      await onClick()
      reloadAll()
    } catch (error) {
      tell((error as Error).message, true)
    }
    isRunning.current = false
    setLooksBusy(false)
  }
  const asSwitch = isOn !== undefined && { role: 'switch' as const, 'aria-checked': isOn }
  return (
    <button
      type="button"
      class={kind}
      aria-busy={looksBusy || isBusy === true}
      aria-pressed={isPressed}
      onClick={run}
      {...asSwitch}
    >
      {children}
    </button>
  )
}

interface DialogProps extends Parent {
  title: string
  /** Escape does nothing while something in it is unsaved. */
  isSticky?: boolean
  onClose(): void
}

/** It asks before it closes over anything that is marked `data-unsaved`, or over a request whose reply it would show. */
export function Dialog({ title, isSticky, onClose, children }: DialogProps): VNode {
  const dialog = useRef<HTMLDialogElement>(null)
  const loss = (): string | undefined =>
    dialog.current?.querySelector<HTMLElement>('[data-unsaved]')?.dataset.unsaved ??
    (dialog.current?.querySelector('[aria-busy=true]') ? 'The server has not answered yet.' : undefined)
  const close = (): void => {
    if (!loss() || window.confirm(`${loss()} Close all the same?`)) onClose()
  }
  useLayoutEffect(() => {
    const element = dialog.current
    const opener = document.activeElement as HTMLElement | null
    const holdPage = (event: Event): unknown => loss() && event.preventDefault()
    addEventListener('beforeunload', holdPage)
    element?.showModal()
    const first = element?.querySelector<HTMLElement>('input, select, textarea')
    if (first instanceof HTMLTextAreaElement) first.setSelectionRange(0, 0)
    first?.focus()
    return () => {
      removeEventListener('beforeunload', holdPage)
      element?.close()
      opener?.focus()
    }
  }, [])
  // Outside of whatever opened it, whose styles are not meant for a form.
  return createPortal(
    <dialog
      ref={dialog}
      aria-label={title}
      onCancel={(event) => {
        event.preventDefault()
        if (!isSticky || !loss()) close()
      }}
      // At a second Escape, a browser closes it whatever the page says.
      onClose={({ currentTarget }) => currentTarget.isConnected && currentTarget.showModal()}
    >
      <header>
        <h2>{title}</h2>
        <button type="button" class="back" aria-label="Close" onClick={close}>
          ×
        </button>
      </header>
      {children}
    </dialog>,
    document.body,
  )
}

interface OpenerProps {
  label: string
  title?: string
  kind?: 'primary' | 'danger'
  children(close: () => void): ComponentChildren
}

export function DialogButton({ label, title = label, kind, children }: OpenerProps): VNode {
  const [isOpen, setOpen] = useState(false)
  const close = (): void => setOpen(false)
  return (
    <>
      <button type="button" class={kind} onClick={() => setOpen(true)}>
        {label}
      </button>
      {isOpen && (
        <Dialog title={title} onClose={close}>
          {children(close)}
        </Dialog>
      )}
    </>
  )
}
