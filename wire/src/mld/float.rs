//! The floating-point codes in which a query carries its times.

pub(super) const RESPONSE_CODE: Float = Float { mantissa_bits: 12 };
pub(super) const INTERVAL_CODE: Float = Float { mantissa_bits: 4 };

/// The codes of 5.1.3 and 5.1.9: the value itself while the top bit is clear,
/// else three bits of exponent and a mantissa with a hidden bit.
#[derive(Clone, Copy)]
pub(super) struct Float {
    mantissa_bits: u32,
}

impl Float {
    fn max_code(self) -> u16 {
        u16::MAX >> (12 - self.mantissa_bits)
    }

    pub fn value(self, code: u16) -> u64 {
        let code = u64::from(code);
        let hidden = 1 << self.mantissa_bits;
        if code < hidden << 3 {
            return code;
        }
        ((code % hidden) | hidden) << (((code >> self.mantissa_bits) & 7) + 3)
    }

    /// The largest code whose value is at most `value`.
    pub fn floor(self, value: u128) -> u16 {
        let value = value.min(self.value(self.max_code()).into());
        let hidden = 1 << self.mantissa_bits;
        if value < hidden << 3 {
            return value as u16;
        }
        let shift = value.ilog2() - self.mantissa_bits;
        let flag_and_exponent = u128::from(8 | (shift - 3));
        ((flag_and_exponent << self.mantissa_bits) | ((value >> shift) % hidden)) as u16
    }

    /// The smallest code whose value is at least `value`, or failing that the largest.
    pub fn ceiling(self, value: u128) -> u16 {
        let code = self.floor(value);
        code + u16::from(u128::from(self.value(code)) < value && code < self.max_code())
    }
}
