import { useEffect, useState } from 'preact/hooks'
import type { AtVersion, Calls, ReplyOf, RequestOf } from '../api.ts'
import { session, signOut } from './session.ts'
import { Store } from './store.ts'

/** `kind` is the gateway's kind of error, or `offline` when it gave no answer. */
export class CallError extends Error {
  readonly kind: string

  constructor(kind: string, message: string) {
    super(message)
    this.kind = kind
  }
}

export const offline = () => new CallError('offline', 'The gateway does not answer. Is strew gateway still running?')

export const asCallError = (error: unknown) => (error instanceof CallError ? error : offline())

export const authorization = () => `Bearer ${session.value.secret}`

/** The error in a refusal of a request that was sent with the header `sent`. */
export function refusal(status: number, body: string, sent: string): CallError {
  if (status === 401 && sent === authorization()) signOut(true)
  try {
    const { kind, message } = JSON.parse(body)
    return new CallError(String(kind), String(message))
  } catch {
    return new CallError('failure', `The gateway answered with status ${status}.`)
  }
}

export async function post(name: string, request: object, signal?: AbortSignal, headers = {}): Promise<Response> {
  const sent = authorization()
  const response = await fetch(`api/${name}`, {
    method: 'POST',
    headers: { authorization: sent, 'content-type': 'application/json', ...headers },
    body: JSON.stringify(request),
    credentials: 'omit',
    signal,
  })
  if (!response.ok) throw refusal(response.status, await response.text(), sent)
  return response
}

export async function call<Name extends keyof Calls>(name: Name, request: RequestOf<Name>, signal?: AbortSignal) {
  return (await (await post(name, request, signal)).json()) as ReplyOf<Name>
}

const changes = new Store(0)

/** Has all that is on the screen read again. */
export const refresh = () => changes.set(changes.value + 1)

document.addEventListener('visibilitychange', () => document.hidden || refresh())

/** A call that changes something. Even one that failed may have changed a part. */
export const change = <Name extends keyof Calls>(name: Name, request: RequestOf<Name>) =>
  call(name, request).finally(refresh)

export async function download(file: AtVersion): Promise<void> {
  const { path } = await call('download', file)
  Object.assign(document.createElement('a'), { href: path, download: '' }).click()
}

/** While a later reading fails, `value` is the last that worked. With neither, the first is on its way. */
export interface Loaded<T> {
  value?: T | undefined
  error?: CallError | undefined
}

/** Runs `load` when `key` changes, on `refresh`, and `everyMs` after its last run while the page is visible. */
export function useLoaded<T>(key: unknown, load: (signal: AbortSignal) => Promise<T>, everyMs?: number): Loaded<T> {
  const id = JSON.stringify(key)
  const [state, setState] = useState<Loaded<T> & { id?: string }>({})
  useEffect(() => {
    if (key === undefined) return
    const left = new AbortController()
    let [running, wanted, timer] = [false, false, 0]
    let value: T | undefined
    const run = async () => {
      wanted = true
      if (running) return
      clearTimeout(timer)
      for (running = true; wanted && !left.signal.aborted; ) {
        wanted = false
        const error = await load(left.signal).then((loaded) => {
          value = loaded
          return undefined
        }, asCallError)
        if (!left.signal.aborted) setState({ id, value, error })
      }
      running = false
      if (everyMs && !left.signal.aborted) timer = setTimeout(() => document.hidden || run(), everyMs)
    }
    void run()
    const stopListening = changes.listen(run)
    return () => {
      left.abort()
      stopListening()
      clearTimeout(timer)
    }
  }, [id, everyMs])
  return state.id === id ? state : {}
}

export function useCall<Name extends keyof Calls>(name: Name, request: RequestOf<Name> | undefined, everyMs?: number) {
  return useLoaded(request && [name, request], (signal) => call(name, request ?? {}, signal), everyMs)
}
