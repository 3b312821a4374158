import { report } from '../output.ts'

export interface JsonOption {
  json?: boolean
}

/** For an option that may be repeated. */
export const collect = (value: string, earlier: string[] = []) => [...earlier, value]

export function printArmoured(options: JsonOption, field: string, text: string): void {
  report(options, { [field]: text }, () => text.trimEnd().split('\n'))
}
