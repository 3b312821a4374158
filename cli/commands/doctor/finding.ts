export interface Finding {
  check: string
  /** Only a failure keeps a peer from working. */
  result: 'ok' | 'warning' | 'failed'
  detail: string
  /** How to mend it. */
  fix: string | null
}

export const ok = (check: string, detail: string): Finding => ({ check, result: 'ok', detail, fix: null })
export const warning = (check: string, detail: string, fix: string): Finding => ({
  check,
  result: 'warning',
  detail,
  fix,
})
export const failed = (check: string, detail: string, fix: string): Finding => ({
  check,
  result: 'failed',
  detail,
  fix,
})
