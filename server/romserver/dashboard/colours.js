// Viridis (van der Walt and Smith, CC0) at nine even stops: equal steps look equally large.
// A difference goes from blue through white to red.

export const VIRIDIS = [
  [68, 1, 84], [71, 45, 123], [59, 82, 139], [44, 114, 142], [33, 145, 140],
  [40, 174, 128], [94, 201, 98], [173, 220, 48], [253, 231, 37],
];
export const SIGNED = [
  [24, 78, 150], [62, 128, 196], [130, 178, 222], [196, 220, 238], [247, 247, 247],
  [250, 214, 192], [238, 156, 120], [208, 88, 66], [160, 24, 40],
];

export const gradient = (stops) => `linear-gradient(to right, ${stops.map((stop) => `rgb(${stop})`)})`;

/** The range that holds all but the most extreme cells, which would wash the rest out. */
export function robustRange(values) {
  const stride = Math.ceil(values.length / 4000);
  const sorted = values.filter((_, i) => i % stride === 0).sort();
  const at = (share) => sorted[Math.round(share * (sorted.length - 1))];
  return [at(0.005), at(0.995)];
}
