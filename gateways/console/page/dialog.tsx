import type { ComponentChild, ComponentChildren, TargetedSubmitEvent } from 'preact'
import { useId, useLayoutEffect, useRef, useState } from 'preact/hooks'
import { asCallError, type CallError } from './gateway.ts'
import { Problem } from './parts.tsx'
import { Store, useStore } from './store.ts'

const current = new Store<ComponentChild>(undefined)

export const showDialog = (dialog: ComponentChild) => current.set(dialog)

export function Dialogs() {
  return <>{useStore(current)}</>
}

type Fields = Record<string, string>

/** Runs `submit` with a form's fields, one run at a time, and keeps its error. */
export function useForm(submit: (fields: Fields, form: HTMLFormElement) => Promise<unknown>) {
  const [state, setState] = useState<{ busy: boolean; error?: CallError }>({ busy: false })
  const onSubmit = (event: TargetedSubmitEvent<HTMLFormElement>) => {
    event.preventDefault()
    if (state.busy) return
    setState({ busy: true })
    const fields = [...new FormData(event.currentTarget)].map(([name, value]) => [name, String(value)])
    submit(Object.fromEntries(fields), event.currentTarget).then(
      () => setState({ busy: false }),
      (error) => setState({ busy: false, error: asCallError(error) }),
    )
  }
  return { ...state, onSubmit }
}

interface DialogProps {
  title: ComponentChildren
  action: string
  danger?: boolean
  /** The dialog closes when this resolves, unless to `stay`. Without it there is nothing to cancel. */
  onSubmit?: ((fields: Fields) => Promise<unknown>) | undefined
  children: ComponentChildren
}

export function Dialog({ title, action, danger, onSubmit, children }: DialogProps) {
  const dialog = useRef<HTMLDialogElement>(null)
  const titleId = useId()
  useLayoutEffect(() => dialog.current?.showModal(), [])
  const close = () => dialog.current?.close()
  const form = useForm(async (fields) => (await onSubmit?.(fields)) === 'stay' || close())
  return (
    <dialog ref={dialog} aria-labelledby={titleId} onClose={() => showDialog(undefined)}>
      <form onSubmit={form.onSubmit}>
        <h2 id={titleId}>{title}</h2>
        {children}
        {form.error && <Problem error={form.error} />}
        <footer>
          {onSubmit && (
            <button type="button" class="button" onClick={close}>
              Cancel
            </button>
          )}
          <button type="submit" class={`button ${danger ? 'danger' : 'primary'}`} aria-busy={form.busy}>
            <span>{action}</span>
          </button>
        </footer>
      </form>
    </dialog>
  )
}
